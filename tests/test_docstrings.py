"""Every public name has NumPy's sections, and the API reference is made from them."""

import inspect

import pytest
from numpydoc.validate import validate

from docs import make_api

#: numpydoc's checks for a summary and known sections, for parameters, and for what is returned.
SUMMARY = {"GL06", "GL07", "GL08", "SS01"}
SECTIONS = SUMMARY | {"PR01", "PR02", "PR04", "PR07", "RT01", "RT03", "YD01"}


def lacking(module):
    for path, thing in make_api.public_names(module):
        checks = SUMMARY if make_api.is_property(thing) else SECTIONS
        if inspect.isclass(thing) and issubclass(thing, Exception):
            checks = SUMMARY
        # An example across ranks needs a launcher, so the manual has those.
        elif path.count(".") == module.count(".") + 1 and module != "sparsemc.distributed":
            checks = checks | {"EX01"}
        yield from (f"{path}: {text}" for code, text in validate(path)["errors"] if code in checks)


@pytest.mark.parametrize("module", make_api.MODULES)
def test_public_names_are_documented(module):
    assert not list(lacking(module))


def test_the_reference_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run `make api`"
