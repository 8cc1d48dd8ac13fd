"""Writes an nftables table of the netdev family in one transaction, with pyroute2's messages.

A rule is a list of expressions. Each function here returns those of one match or one action.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import Any, NamedTuple

from pyroute2 import netlink
from pyroute2.netlink.nfnetlink import NFNL_SUBSYS_NFTABLES, nfgen_msg, nftsocket


class _Attributes(NamedTuple):
    """Netlink attributes, as pairs of a name and a value."""

    pairs: tuple[tuple[str, object], ...]


Rule = list[_Attributes]
# The bytes at an offset from the start of a header: its base, the offset and the length.
Field = tuple[int, int, int]

LINK, NETWORK = 0, 1
INGRESS, EGRESS = 0, 1
_NETDEV, _BATCH_BEGIN, _BATCH_END = 5, 0x10, 0x11
_VERDICT, _REGISTER = nftsocket.Regs.NFT_REG_VERDICT, nftsocket.Regs.NFT_REG32_00
_META, _CMP = nftsocket.Meta, nftsocket.Cmp
_UPDATE = 1
_SO_SNDBUFFORCE = 32
# pyroute2 0.9 gives one attribute of `fwd` a type that it does not define.
_FWD = nftsocket.nft_contains_expr.nft_expr.nft_fwd
_FWD.u32 = _FWD.be32


class Chain(NamedTuple):
    """A base chain. It accepts the packets that no rule takes."""

    device: str
    hook: int
    rules: Sequence[Rule]


class Set(NamedTuple):
    """A set that rules add to. Its keys are made of fields, and each field takes four bytes."""

    name: str
    fields: int
    seconds: int  # for which a key stays after it was last added
    size: int


def _attributes(prefix: str, **values: object) -> _Attributes:
    return _Attributes(tuple((f"NFTA_{prefix}_{name}".upper(), v) for name, v in values.items()))


def _plain(value: object) -> Any:
    """Turns attributes into the dictionaries that pyroute2 takes."""
    if isinstance(value, _Attributes):
        return {"attrs": [(name, _plain(inner)) for name, inner in value.pairs]}
    return value


def _expression(kind: str, **values: object) -> Rule:
    return [_attributes("expr", name=kind, data=_attributes(kind, **values))]


def _value(value: bytes) -> _Attributes:
    return _attributes("data", value=value)


def _load(field: Field, position: int = 0) -> Rule:
    base, offset, length = field
    return _expression("payload", dreg=_REGISTER + position, base=base, offset=offset, len=length)


def _load_key(fields: Sequence[Field]) -> Rule:
    return [step for position, field in enumerate(fields) for step in _load(field, position)]


def _compare(value: bytes, operator: int = _CMP.NFT_CMP_EQ) -> Rule:
    return _expression("cmp", sreg=_REGISTER, op=operator, data=_value(value))


def _immediate(value: bytes) -> Rule:
    return _expression("immediate", dreg=_REGISTER, data=_value(value))


def _verdict(code: int) -> Rule:
    verdict = _attributes("data", verdict=_attributes("verdict", code=code))
    return _expression("immediate", dreg=_VERDICT, data=verdict)


def equals(field: Field, value: bytes, mask: bytes | None = None, negate: bool = False) -> Rule:
    steps = _load(field)
    if mask is not None:
        masks = {"mask": _value(mask), "xor": _value(bytes(len(mask)))}
        steps += _expression("bitwise", sreg=_REGISTER, dreg=_REGISTER, len=len(mask), **masks)
    return steps + _compare(value, _CMP.NFT_CMP_NEQ if negate else _CMP.NFT_CMP_EQ)


def in_network(field: Field, network: IPv4Network | IPv6Network) -> Rule:
    if not network.prefixlen:
        return []
    return equals(field, network.network_address.packed, network.netmask.packed)


def has_ethertype(ethertype: int) -> Rule:
    load = _expression("meta", dreg=_REGISTER, key=_META.NFT_META_PROTOCOL)
    return load + _compare(ethertype.to_bytes(2))


def has_mark(mark: int) -> Rule:
    load = _expression("meta", dreg=_REGISTER, key=_META.NFT_META_MARK)
    return load + _compare(struct.pack("=I", mark))


def in_set(target: Set, fields: Sequence[Field]) -> Rule:
    return _load_key(fields) + _expression("lookup", set=target.name, sreg=_REGISTER)


def add_to_set(target: Set, fields: Sequence[Field]) -> Rule:
    update = _expression("dynset", set_name=target.name, op=_UPDATE, sreg_key=_REGISTER)
    return _load_key(fields) + update


def set_mark(mark: int) -> Rule:
    store = _expression("meta", key=_META.NFT_META_MARK, sreg=_REGISTER)
    return _immediate(struct.pack("=I", mark)) + store


def set_field(field: Field, value: bytes) -> Rule:
    base, offset, length = field
    store = _expression("payload", sreg=_REGISTER, base=base, offset=offset, len=length)
    return _immediate(value) + store


def forward_to(index: int) -> Rule:
    return _immediate(struct.pack("=I", index)) + _expression("fwd", sreg_dev=_REGISTER)


DROP, ACCEPT = _verdict(0), _verdict(1)


def _encode(message: Any, kind: int, flags: int = 0) -> bytes:
    message["header"]["type"], message["header"]["flags"] = kind, netlink.NLM_F_REQUEST | flags
    message.encode()
    return bytes(message.data)


def _request(kind: int, subject: str, flags: int = 0, /, **values: object) -> bytes:
    message = getattr(nftsocket, f"nft_{subject}_msg")()
    message["nfgen_family"], message["attrs"] = (
        _NETDEV,
        _plain(_attributes(subject, **values))["attrs"],
    )
    return _encode(message, NFNL_SUBSYS_NFTABLES << 8 | kind, flags)


def _send(requests: bytes) -> None:
    """Raises OSError if the kernel refuses one. It has done so by the time that `send` returns."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_NETFILTER) as channel:
        if len(requests) > channel.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) // 2:
            channel.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, len(requests))
        channel.send(requests)
        try:
            answer = channel.recv(65536, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
    kind, code = struct.unpack_from("=4xH10xi", answer)
    if kind == netlink.NLMSG_ERROR and code:
        raise OSError(-code, f"nftables: {os.strerror(-code)}")


def _commit(requests: Iterable[bytes]) -> None:
    begin, end = nfgen_msg(), nfgen_msg()
    begin["res_id"] = end["res_id"] = NFNL_SUBSYS_NFTABLES
    _send(b"".join([_encode(begin, _BATCH_BEGIN), *requests, _encode(end, _BATCH_END)]))


def _removal(table: str) -> Iterator[bytes]:
    """The table is added first, so that deleting it cannot fail."""
    yield _request(nftsocket.NFT_MSG_NEWTABLE, "table", netlink.NLM_F_CREATE, name=table)
    yield _request(nftsocket.NFT_MSG_DELTABLE, "table", name=table)


@lru_cache(maxsize=1024)
def _rule_request(table: str, chain: str, rule: tuple[_Attributes, ...]) -> bytes:
    """It is cached because encoding is slow, and many rules are the same in every pod."""
    flags, expressions = netlink.NLM_F_CREATE | netlink.NLM_F_APPEND, list(map(_plain, rule))
    kind = nftsocket.NFT_MSG_NEWRULE
    return _request(kind, "rule", flags, table=table, chain=chain, expressions=expressions)


def _creation(table: str, sets: Sequence[Set], chains: Sequence[Chain]) -> Iterator[bytes]:
    create = netlink.NLM_F_CREATE
    yield _request(nftsocket.NFT_MSG_NEWTABLE, "table", create, name=table)
    for number, (name, fields, seconds, size) in enumerate(sets):
        yield _request(
            nftsocket.NFT_MSG_NEWSET,
            "set",
            create,
            table=table,
            name=name,
            id=number,
            flags={"NFT_SET_TIMEOUT", "NFT_SET_EVAL"},
            key_len=4 * fields,
            timeout=seconds * 1000,
            desc=_attributes("set_desc", size=size),
        )
    for device, hook, rules in chains:
        name = f"{device}-{'egress' if hook == EGRESS else 'ingress'}"
        at = _attributes("hook", hooknum=hook, priority=0, dev=device)
        yield _request(
            nftsocket.NFT_MSG_NEWCHAIN,
            "chain",
            create,
            table=table,
            name=name,
            hook=at,
            type="filter",
        )
        yield from (_rule_request(table, name, tuple(rule)) for rule in rules)


def replace_table(table: str, sets: Sequence[Set], chains: Sequence[Chain]) -> None:
    """Each packet meets either all of the old table or all of the new one."""
    _commit([*_removal(table), *_creation(table, sets, chains)])


def delete_table(table: str) -> None:
    _commit(_removal(table))


def has_table(table: str) -> bool:
    try:
        _send(_request(nftsocket.NFT_MSG_GETTABLE, "table", name=table))
    except OSError as error:
        if error.errno == errno.ENOENT:
            return False
        raise
    return True
