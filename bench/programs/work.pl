# Builds and sorts hashes of arrays of strings.
use strict;
use warnings;

my $total = 0;
for my $round (1 .. 4) {
    my %index;
    for my $number (1 .. 100_000) {
        push @{ $index{ 'key' . $number * 7919 % 30_011 } }, { id => $number, text => 'word ' x ($number % 11) };
    }
    $total += length join q{,}, map { $_->{text} } map { @{ $index{$_} } } sort keys %index;
}
print "$total\n";
