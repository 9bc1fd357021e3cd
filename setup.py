"""pyproject.toml cannot both search src/ for packages and add conf/ to them."""

from setuptools import find_packages, setup

setup(packages=[*find_packages("src"), "smdp.conf"])
