"""The public captures, and captures that a test writes."""

from coco_elements.capture import pcap_file


def write_capture(path, *frames, nanoseconds=False):
    records = (pcap_file.record(item, nanoseconds) for item in frames)
    path.write_bytes(pcap_file.file_header(nanoseconds) + b"".join(records))


# How many packets each public capture holds.
PACKET_COUNTS = {
    "example.pcap": 4631,
    "three_http_streams.pcap": 28,
    "tls.pcap": 44,
    "DnsPackets.pcap": 464,
    "IcmpPackets.pcap": 15,
    "dhcp-rfc4388.pcap": 54,
    "ipv6_options.pcap": 6,
    "VlanPackets.pcap": 26,
    "frag_http_req.pcap": 11,
    "ipv4-options.pcap": 7,
    "gso-ipv4.pcap": 1,
    "bigtcp-ipv4.pcap": 1,
    "isup.pcap": 6,
    "vxlan.pcap": 10,
    "nsh.pcap": 1,
    "nsh-over-vxlan-gpe.pcap": 1,
    "raw_ip.pcap": 100,
    "tcp-handshake-nano.pcap": 3,
    "dhcp_be_test001.pcapng": 4,
}
