"""The Prometheus metric for each figure of a report. Cores export them; the operator reads them."""

PREFIX = "coco_"
# It has the label `incarnation`, and so tells which process a scrape is from and how old it is.
UPTIME = "core_uptime_seconds"

# The report's field, the metric's name (a counter's ends in _total), and its help.
CORE = (
    ("cpu_seconds", "core_cpu_seconds_total", "CPU time of the core's process, without polling."),
    ("polling_seconds", "core_polling_seconds_total", "CPU time spent on polling for packets."),
    ("scheduler_seconds", "scheduler_cpu_seconds_total", "CPU time spent on dividing the core."),
    ("idle_seconds", "core_idle_seconds_total", "Time that the core waited for work."),
    ("records_lost", "records_lost_total", "Flow and alert records that could not be written."),
    ("kernels_compiled", "kernels_compiled", "Kernels that the cache lacked at start."),
)
CHAIN = (
    ("packets_in", "chain_packets_in_total", "Packets that reached the chain's ports."),
    ("packets_out", "chain_packets_out_total", "Packets that left by the chain's ports."),
    ("link_in", "chain_link_packets_in_total", "Packets taken from other cores."),
    ("link_out", "chain_link_packets_out_total", "Packets that other cores took."),
    ("queued", "chain_queued_packets", "Packets in buffers, or on their way to another core."),
)
STAGE = (
    ("packets", "element_packets_total", "Packets that an element or port handled."),
    ("bytes", "element_bytes_total", "Bytes that an element or port handled."),
    ("frames", "element_frames_total", "Its packets, with a large TCP frame counted once."),
    ("batches", "element_batches_total", "Batches that an element or port handled."),
    ("offered_packets", "element_offered_packets_total", "Packets that arrived or were shed."),
    ("offered_bytes", "element_offered_bytes_total", "Bytes that arrived or were shed."),
    ("cpu_seconds", "element_cpu_seconds_total", "CPU time of an element or port."),
    ("queued", "element_buffer_packets", "Packets waiting before an element or port."),
    ("fill", "element_buffer_fill_ratio", "How full its fullest buffer is."),
)
