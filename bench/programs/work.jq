[range(60000) | {id: ., group: (. % 500 | tostring), tags: [range(. % 6) | "tag\(.)"]}]
| group_by(.group) | map({key: .[0].group, value: (map(.tags) | add | length)}) | from_entries | length
