"""Makes the README the first page of the manual's site."""

from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, config):
    """Add the README, with its links as they are from within docs/."""
    text = (Path(config.config_file_path).parent / "README.md").read_text()
    files.append(File.generated(config, "index.md", content=text.replace("(docs/", "(").replace('"docs/', '"')))
    return files
