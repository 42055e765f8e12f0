"""The records so far, as JSON and as Markdown."""

import itertools
import json

HEADER = ["call", "check", "error", "first, s", "later, ms", "floor, ms", "over the floor"]
HEADER += ["peer", "its ms", "its error"]


def write(folder, records):
    """Each file is replaced at once, so that it is whole whenever the run ends."""
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, text in (("json", json.dumps(records, indent=1)), ("md", markdown(records))):
        (partial := folder / f"device.{suffix}.partial").write_text(text)
        partial.replace(folder / f"device.{suffix}")


def markdown(records):
    lines = ["# gpucur on a device", "", "In float32. Every time includes waiting for the device."]
    for library, own in itertools.groupby(records, lambda record: record["library"]):
        lines += ["", f"## {library}", "", *section(list(own))]
    return "\n".join(lines) + "\n"


def section(records):
    def of_kind(kind):
        return [record for record in records if record["kind"] == kind]

    for record in of_kind("absent"):
        yield f"Skipped: {record['status']}"
        return
    for x in of_kind("device")[:1]:
        yield f"Version {x['version']}, on {x['device']}."
        if "stand-in" in x["device"]:
            yield "**This is a test double. Its times say nothing of a GPU.**"
        yield f"It reaches {x['operations'] / 1e9:.0f} GFLOP/s and {x['bytes'] / 1e9:.0f} GB/s."
        yield f"The matrix is {x['rows']} x {x['rows'] // 2}, at rank {x['rank']}."
        yield f"`nystrom` has {x['points']} points, and the others a fifth of them."
        yield f"A batch has {x['items']} items of 128 x 64.\n"
    peers = {record["call"]: record for record in of_kind("peer")}
    rows = (cells(record, peers.get(record["call"], {})) for record in of_kind("call"))
    for row in (HEADER, ["---"] * len(HEADER), *rows):
        yield "| " + " | ".join(" ".join(cell.split()) for cell in row) + " |"
    for record in of_kind("profile"):
        yield f"\nWhere the time of {record['call']} went:\n"
        yield from (f"- {share:.0%} in `{name}`" for name, share in record["shares"].items())


def cells(call, peer):
    def number(record, key, factor=1):
        return f"{float(f'{factor * record[key]:.3g}'):g}" if key in record else ""

    return [
        call["call"],
        call["status"],
        f"{number(call, 'error')} {call.get('meaning', '')}",
        number(call, "first"),
        number(call, "later", 1e3),
        number(call, "floor", 1e3),
        number(call, "later", 1 / call.get("floor", 1)),
        peer.get("peer", ""),
        number(peer, "later", 1e3),
        number(peer, "error"),
    ]
