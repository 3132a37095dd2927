#!/bin/sh
# Starts valgrind on a command, and again at each `exec` of the command's processes. weir copies it
# into the folder of callgrind's output, beside a file that holds valgrind's path.
#
# Callgrind names its file by the process's id, and empties that file when it starts. So the counts
# of the program that the process ran before are first moved to a name of their own.
#
# The variables have a prefix so that they replace none of the command's.
weir_folder=${0%/*}
weir_counts=$weir_folder/counts.$$
if [ -e "$weir_counts" ]; then
    weir_number=1
    while [ -e "$weir_counts.$weir_number" ]; do weir_number=$((weir_number + 1)); done
    command -p mv "$weir_counts" "$weir_counts.$weir_number" || exit
fi
IFS= read -r weir_valgrind <"$weir_folder/valgrind-path"
# At an `exec`, valgrind runs the program that this variable names.
VALGRIND_LAUNCHER=$0 exec "$weir_valgrind" "$@"
