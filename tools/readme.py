"""Write README.md and its figure from nbs/index.ipynb, or with --check say whether they are out of step."""

import base64
import json
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
HEADER = "<!-- Made from nbs/index.ipynb by `make export`. Edit that notebook, not this file. -->"
FIGURE = "docs/readme.png"


def render() -> dict[str, bytes]:
    """The contents of each file, by its path. The page's first figure is the README's, and its text output is kept."""
    blocks, files = [HEADER], {}
    for cell in json.loads((ROOT / "nbs" / "index.ipynb").read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":  # its links start from nbs/, and the README's from the top
            blocks.append(re.sub(r"\]\((?!\w+:|#)", "](nbs/", source).replace("](nbs/../", "]("))
            continue
        if source.startswith("#| hide"):
            continue
        if not source.startswith("#| echo: false"):
            blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" not in data:
                blocks.append(f"```text\n{''.join(output.get('text') or data['text/plain']).rstrip()}\n```")
            elif FIGURE not in files:
                files[FIGURE] = base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The figure that the next paragraph describes]({FIGURE})")
    return files | {"README.md": ("\n\n".join(blocks) + "\n").encode()}


def main() -> int:
    files = {ROOT / name: content for name, content in render().items()}
    stale = [path for path, content in files.items() if not path.exists() or path.read_bytes() != content]
    for path in stale:
        if "--check" in sys.argv:
            print(f"{path.relative_to(ROOT)} is out of step with nbs/index.ipynb: run `make export`")
        else:
            path.write_bytes(files[path])
    return int("--check" in sys.argv and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
