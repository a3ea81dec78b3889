"""Build the package from the metadata in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

parser = ConfigParser()
parser.read(Path(__file__).with_name("settings.ini"), encoding="utf-8")
settings = parser["DEFAULT"]
name = settings["lib_name"]
extras = {key.removeprefix("extra_"): value.split() for key, value in settings.items() if key.startswith("extra_")}
extras["dev"] = sorted({requirement for extra in extras.values() for requirement in extra})

setup(
    version=settings["version"],
    description=settings["description"],
    author=settings["author"],
    license_expression=settings["license"],
    python_requires=f">={settings['min_python']}",
    install_requires=settings["requirements"].split(),
    extras_require=extras,
    entry_points={"console_scripts": [f"{name} = {name}.cli.main:main"]},
    packages=[*find_packages(include=[name, f"{name}.*"]), f"{name}.data"],
    package_dir={name: name, f"{name}.data": "data"},
    package_data={f"{name}.data": ["*.csv", "README.md"], f"{name}.cli": ["commands.json"]},
)
