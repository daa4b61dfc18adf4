"""A MkDocs hook that makes CONTRIBUTING.md, which lies at the root, a page of the manual."""

from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, *, config):
    """Add the page, with its links made relative to docs/."""
    text = Path(config.config_file_path).with_name("CONTRIBUTING.md").read_text()
    files.append(File.generated(config, "contributing.md", content=text.replace("](docs/", "](")))
    return files
