"""Builds, copies and serializes records. The argument is how many."""

import json
import sys


def record(number: int) -> dict[str, object]:
    tags = [f"tag-{number * step % 997}" for step in range(number % 9)]
    return {"id": number, "name": "name " * (number % 7), "tags": tags}


def main(count: int) -> int:
    total = 0
    for _ in range(3):
        text = json.dumps([record(number) for number in range(count)])
        index: dict[str, list[int]] = {}
        for item in json.loads(text):
            for tag in item["tags"]:
                index.setdefault(tag.upper(), []).append(item["id"])
        total += len(text) + sum(len(ids) for ids in index.values())
    return total


if __name__ == "__main__":
    print(main(int(sys.argv[1])))
