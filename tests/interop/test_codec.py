"""Our codec against the peer's, EXIficient: the same bytes, and the same values read from them."""

import pytest

from evcell_drivers.iso15118.exi import Rational, Schema
from evcell_drivers.iso15118.messages import common, dc
from evcell_drivers.iso15118.messages.basic import Header, ResponseCode
from interop import mutants
from interop.peers import Peer
from interop.samples import cases_in, document_of, possible_cases, samples
from interop.shapes import SCHEMA_OF, global_elements, specified, xsd_of

pytestmark = pytest.mark.interop

HEADER = Header(session_id=bytes(8), time_stamp=0)


class Exificient:
    def __init__(self, peer):
        self._peer = peer

    def encode(self, schema, document):
        return bytes.fromhex(self._ask(schema, document=document)["exi"])

    def decode(self, schema, exi):
        """As JSON, and as the XML that the JSON was made from."""
        answer = self._ask(schema, exi=exi.hex())
        return answer["document"], answer["xml"]

    def _ask(self, schema, **question):
        self._peer.tell(namespace=xsd_of(schema).target_namespace, **question)
        answer = self._peer.hear()
        assert "error" not in answer, answer["error"]
        return answer


@pytest.fixture(scope="module")
def exificient(tmp_path_factory):
    with Peer("codec", tmp_path_factory.mktemp("codec")) as peer:
        peer.hear()
        yield Exificient(peer)


def assert_agreement(exificient, schema, item, message):
    """In both directions. Returns what the peer has read."""
    document = {item.name: document_of(message, item)}
    ours = schema.encode(message)
    read, xml = exificient.decode(schema, ours)
    if item.name == "supportedAppProtocolRes" and "SchemaID" not in xml:
        # The peer's JSON has a 0 where this field is absent, so it cannot write that either.
        assert read[item.name].pop("SchemaID") == 0
        theirs = ours
    else:
        theirs = exificient.encode(schema, document)
    assert read == document
    assert ours == theirs
    assert schema.decode(theirs) == message
    return read[item.name]


@pytest.mark.parametrize("kind", SCHEMA_OF, ids=lambda kind: kind.__name__)
def test_both_codecs_agree_on_every_case_of_a_message(exificient, kind):
    schema = SCHEMA_OF[kind]
    item = specified(schema, kind.__name__)
    unseen = possible_cases(item)
    for message in samples(kind, item):
        unseen -= set(cases_in(assert_agreement(exificient, schema, item, message), item))
    assert unseen == set()


def test_the_cases_take_in_options_choices_and_repeats():
    cases = possible_cases(specified(dc.SCHEMA, "DC_ChargeLoopRes"))
    assert cases >= {
        ("/Receipt", "absent"),
        ("/Receipt/EnergyCosts", "present"),
        ("/Receipt/TaxCosts", "absent"),
        ("/Receipt/TaxCosts", "full"),
        ("/Scheduled_DC_CLResControlMode", "present"),
        ("/BPT_Scheduled_DC_CLResControlMode/EVSEMinimumVoltage", "absent"),
    }


@pytest.mark.parametrize("mistake", mutants.ON_THE_WIRE)
def test_a_wrong_declaration_is_found(exificient, mistake):
    original, kind, _ = mutants.ON_THE_WIRE[mistake]
    schema = SCHEMA_OF[original]
    item = specified(schema, kind.__name__)
    roots = {place: kind for place, root in schema.roots.items() if root is original}
    mutated = Schema(global_elements=len(global_elements(schema)), roots=roots)
    assert any(
        mutated.encode(message)
        != exificient.encode(schema, {item.name: document_of(message, item)})
        for message in samples(kind, item)
    )


# The peer writes an element with an empty value as one with no content. We write the value.
EMPTY_VALUES = {
    "text": common.SessionStopReq(
        header=HEADER, charging_session=common.ChargingSession.TERMINATE, ev_termination_code=""
    ),
    "binary": dc.DcChargeLoopRes(
        header=HEADER,
        response_code=ResponseCode.OK,
        meter_info=dc.MeterInfo(meter_id="M", charged_energy_reading_wh=0, meter_signature=b""),
        evse_present_current=Rational(0, 0),
        evse_present_voltage=Rational(0, 0),
        evse_power_limit_achieved=False,
        evse_current_limit_achieved=False,
        evse_voltage_limit_achieved=False,
        mode=dc.ScheduledDcClResControlMode(),
    ),
}


def schema_and_document(message):
    schema = SCHEMA_OF[type(message)]
    item = specified(schema, type(message).__name__)
    return schema, {item.name: document_of(message, item)}


@pytest.mark.parametrize("message", EMPTY_VALUES.values(), ids=EMPTY_VALUES)
def test_the_peer_reads_our_empty_value(exificient, message):
    schema, document = schema_and_document(message)
    assert exificient.decode(schema, schema.encode(message))[0] == document


@pytest.mark.parametrize("message", EMPTY_VALUES.values(), ids=EMPTY_VALUES)
def test_we_read_the_peers_empty_value(exificient, message):
    schema, document = schema_and_document(message)
    assert schema.decode(exificient.encode(schema, document)) == message
