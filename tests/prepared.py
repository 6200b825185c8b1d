"""`prepare_table`, with a warning expected or with none shown."""

import warnings

import pytest

import slimjax
from slimjax._data.preparation import prepare_table


def warned(match, *arguments, **options):
    with pytest.warns(slimjax.DataWarning, match=match):
        return prepare_table(*arguments, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", slimjax.DataWarning)
        return prepare_table(*arguments, **options)
