"""A MkDocs hook that makes pages of the manual out of the two that lie at the root."""

from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, *, config):
    """Add the pages, with their links made relative to docs/."""
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        text = Path(config.config_file_path).with_name(name).read_text()
        files.append(File.generated(config, name.lower(), content=text.replace("](docs/", "](")))
    return files
