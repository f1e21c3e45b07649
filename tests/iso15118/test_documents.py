"""Frames as JSON documents, against the decodings by EXIficient and hand-built bytes."""

import copy
import json
import random

import pytest

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.documents import document_of, frame_of
from evcell_drivers.iso15118.exi import DecodeError, EncodeError
from evcell_drivers.iso15118.names import schema_name
from fuzz.invent import KINDS, invent
from iso15118 import vectors

HEADER = {"SessionID": "0011223344556677", "TimeStamp": 1}
VOLTS = {"Exponent": 0, "Value": 400}
PRE_CHARGE = {
    "Header": HEADER,
    "EVProcessing": "Ongoing",
    "EVPresentVoltage": VOLTS,
    "EVTargetVoltage": VOLTS,
}
SDP_RESPONSE = {
    "SECCIPAddress": "fe80::1:2",
    "SECCPort": 50000,
    "Security": "NoTLS",
    "TransportProtocol": "TCP",
}


@pytest.mark.parametrize("file_name", [vectors.EXCHANGE, vectors.EVEREST])
def test_each_recorded_message_is_the_document_that_exificient_gave(file_name):
    for vector in vectors.load(file_name):
        assert document_of(vector.frame) == vector.decoded
        assert frame_of(vector.decoded) == vector.frame


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_no_message_loses_anything_in_json(kind):
    rng = random.Random(kind.__name__)
    for _ in range(20):
        frame = v2gtp.frame(invent(rng, kind))
        assert frame_of(json.loads(json.dumps(document_of(frame)))) == frame


@pytest.mark.parametrize(
    ("frame", "document"),
    [
        (
            "01fe 9000 00000002 00 00",
            {"SECCDiscoveryReq": {"Security": "TLS", "TransportProtocol": "TCP"}},
        ),
        (
            "01fe 9001 00000014 fe800000000000000000000000010002 c350 10 00",
            {"SECCDiscoveryRes": SDP_RESPONSE},
        ),
    ],
)
def test_discovery(frame, document):
    assert document_of(bytes.fromhex(frame)) == document
    assert frame_of(document) == bytes.fromhex(frame)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("bpt_inductive_energy_reading_varh", "BPT_InductiveEnergyReadingVARh"),
        ("power_l2", "Power_L2"),
        ("ScheduledEvpptControlMode", "Scheduled_EVPPTControlMode"),
        ("PncAReqAuthorizationMode", "PnC_AReqAuthorizationMode"),
        ("FAILED_NO_NEGOTIATION", "Failed_NoNegotiation"),
        ("FAILED_SERVICE_ID_INVALID", "FAILED_ServiceIDInvalid"),
        ("ONGOING_WAITING_FOR_CUSTOMER_INTERACTION", "Ongoing_WaitingForCustomerInteraction"),
        ("WARNING_EIM_AUTHORIZATION_FAILURE", "WARNING_EIMAuthorizationFailure"),
        ("WARNING_EMSP_UNKNOWN", "WARNING_eMSPUnknown"),
        ("WARNING_GENERAL_PNC_AUTHORIZATION_ERROR", "WARNING_GeneralPnCAuthorizationError"),
        ("WARNING_SCHEDULE_RENEGOTIATION_FAILED", "WARNING_ScheduleRenegotiationFailed"),
    ],
)
def test_names_that_the_recordings_lack_are_spelt_as_in_the_schemas(ours, theirs):
    assert schema_name(ours) == theirs


def pre_charge(**changes):
    return {"DC_PreChargeReq": PRE_CHARGE | changes}


def parameters(*items):
    sets = {"ParameterSet": [{"ParameterSetID": 1, "Parameter": list(items)}]}
    fields = {"ResponseCode": "OK", "ServiceID": 6, "ServiceParameterList": sets}
    return {"ServiceDetailRes": {"Header": HEADER} | fields}


def services(ids):
    return {"ServiceDiscoveryReq": {"Header": HEADER, "SupportedServiceIDs": ids}}


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ([], "an object with one key"),
        (pre_charge() | services({}), "an object with one key"),
        ({"dc_prechargereq": {}}, "(did you mean DC_PreChargeReq?)"),
        ({"DC_PreChargeReq": {}}, "DC_PreChargeReq.Header: is required"),
        (pre_charge(Colour=1), 'DC_PreChargeReq: unknown field "Colour"'),
        (pre_charge(EVProcessing="Done"), '.EVProcessing: unknown value "Done"'),
        (pre_charge(EVProcessing=None), ".EVProcessing: should be a string, not null"),
        (pre_charge(EVTargetVoltage=400), ".EVTargetVoltage: should be an object, not 400"),
        (pre_charge(EVTargetVoltage=VOLTS | {"Value": 32768}), "Voltage.Value: 32768 is outside"),
        (pre_charge(EVTargetVoltage=VOLTS | {"Exponent": -129}), ".Exponent: -129 is outside"),
        (pre_charge(EVTargetVoltage=VOLTS | {"Value": 1.5}), "a whole number, not 1.5"),
        (pre_charge(EVTargetVoltage=VOLTS | {"Value": True}), "a whole number, not true"),
        (pre_charge(Header=HEADER | {"SessionID": "00"}), ".Header.SessionID: 1 bytes"),
        (pre_charge(Header=HEADER | {"SessionID": "\x1b["}), 'should be hex, not "\\u001b["'),
        (pre_charge(Header=HEADER | {"Signature": {}}), ".Header.Signature: is not supported"),
        (parameters(), ".ParameterSet[0].Parameter: 0 items"),
        (parameters({"Name": "a"}), ".Parameter[0]: needs one of boolValue, byteValue"),
        (parameters({"Name": "a", "intValue": 1, "byteValue": 1}), "exclude each other"),
        (parameters({"Name": "a", "byteValue": 128}), ".byteValue: 128 is outside"),
        (parameters({"Name": "a" * 81, "intValue": 1}), ".Name: 81 characters"),
        (parameters({"Name": "\ud800", "intValue": 1}), ".Name: character 1"),
        (services({}), ".SupportedServiceIDs.ServiceID: is required"),
        (services({"ServiceID": [6] * 17}), ".ServiceID: 17 items"),
        ({"SECCDiscoveryRes": SDP_RESPONSE | {"SECCPort": 65536}}, ".SECCPort: 65536 is outside"),
        ({"SECCDiscoveryRes": SDP_RESPONSE | {"SECCIPAddress": "10.0.0.1"}}, "an IPv6 address"),
        ({"SECCDiscoveryRes": SDP_RESPONSE | {"SECCIPAddress": "fe80::1%a"}}, "the interface"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_document_is_refused_with_its_place_and_cause(document, words):
    with pytest.raises(EncodeError) as refusal:
        frame_of(document)
    assert words in str(refusal.value)


def places(content):
    keys = content if isinstance(content, dict) else range(len(content))
    for key in keys:
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


def test_a_changed_document_is_refused_or_else_encoded_as_it_stands():
    rng, accepted = random.Random(1), 0
    strangers = [None, True, 0, -1, 101, 2**64, 0.5, "", "OK", "€", [1], [{}], {}, {"a": 1}, VOLTS]
    for kind in KINDS * 30:
        document = document_of(v2gtp.frame(invent(rng, kind)))
        parent, key = rng.choice(list(places(document)))
        parent[key] = copy.deepcopy(rng.choice(strangers))
        try:
            frame = frame_of(document)
        except EncodeError:
            continue
        accepted += 1
        assert json.dumps(document_of(frame)) == json.dumps(document)
    assert 10 < accepted < 300


@pytest.mark.parametrize("frame", ["", "01fe9000000000020100", "01fe80030000000180"])
def test_bytes_that_are_no_message(frame):
    with pytest.raises(DecodeError):
        document_of(bytes.fromhex(frame))
