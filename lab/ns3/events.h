// What the bridge and the lab exchange. lab/src/radio/bridge/mod.rs has the same layouts.
#pragma once

#include <ns3/packet.h>
#include <ns3/simulator.h>

#include <cstdint>
#include <deque>
#include <vector>

using namespace ns3;

enum class Routing : uint32_t { Ours, Aodv, Dsr, Olsr };

struct Settings {
    uint64_t seed;
    double range_m, carrier_sense_m;
    double capture_db;  // Negative: ns-3's own rule, by signal to interference.
    double loss;
    uint32_t nodes, kbits_per_second, rts_above_bytes, queue_packets;
    Routing routing;
    bool has_places, has_tcp, has_mac_reports;
};

enum class Kind : uint32_t {
    None,
    // Our routers.
    Heard,
    Sent,
    Unacknowledged,
    Segment,
    // ns-3's protocols.
    Departed,
    Queued,
    Hopped,
    Arrived,
};

// In place of a data packet's serial number.
constexpr uint32_t CONTROL = UINT32_MAX, ACKNOWLEDGEMENT = UINT32_MAX - 1;

struct Occurrence {
    Kind kind;
    uint32_t node, peer, serial;
};

struct Report {
    Occurrence event;
    std::vector<uint8_t> bytes;
};

inline std::deque<Report> reports;

// The simulator stops, so that the lab can act at this very time.
inline void report(Occurrence event, std::vector<uint8_t> bytes = {}) {
    reports.push_back({event, std::move(bytes)});
    Simulator::Stop();
}

inline std::vector<uint8_t> bytes_of(const Packet& packet, size_t headroom = 0) {
    std::vector<uint8_t> bytes(headroom + packet.GetSize());
    packet.CopyData(bytes.data() + headroom, packet.GetSize());
    return bytes;
}
