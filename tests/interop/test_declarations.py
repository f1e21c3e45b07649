"""Our message declarations, against the XSDs in the peer's wheel."""

import pytest

from interop import mutants
from interop.shapes import (
    SCHEMA_OF,
    XSD_FILES,
    declared,
    differences,
    global_elements,
    plain,
    specified,
)

pytestmark = pytest.mark.interop


def faults_in(kind, schema):
    return list(differences(declared(kind), specified(schema, kind.__name__)))


@pytest.mark.parametrize("kind", SCHEMA_OF, ids=lambda kind: kind.__name__)
def test_a_message_is_declared_as_its_xsd_says(kind):
    assert faults_in(kind, SCHEMA_OF[kind]) == []


def test_each_of_the_30_messages_has_its_place_among_the_global_elements():
    assert len(SCHEMA_OF) == 30
    for schema in XSD_FILES:
        names = [plain(element.local_name) for element in global_elements(schema)]
        for place, kind in schema.roots.items():
            assert names[place] == plain(kind.__name__)


@pytest.mark.parametrize("mistake", mutants.ALL)
def test_a_wrong_declaration_is_found_and_named(mistake):
    original, kind, field = mutants.ALL[mistake]
    faults = faults_in(kind, SCHEMA_OF[original])
    assert faults
    assert f"/{field}: " in faults[0]
