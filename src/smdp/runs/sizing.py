from smdp.runs.datasets import Data
from smdp.runs.recipe import Recipe


def fill_in(recipe: Recipe, data: Data) -> Recipe:
    return recipe
