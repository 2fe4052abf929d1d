// The C functions by which the lab drives ns-3. Times are in nanoseconds.

#include <ns3/rng-seed-manager.h>
#include <unistd.h>

#include <cstdlib>
#include <set>

#include "hosts.h"
#include "ports.h"

static Radios* radios;
static std::set<int64_t> alarms;

template <typename Step>
static void at(int64_t time, Step step) {
    Simulator::Schedule(NanoSeconds(time) - Simulator::Now(), step);
}

extern "C" {

void bridge_open(const Settings* settings) {
    RngSeedManager::SetRun(settings->seed);
    radios = new Radios(*settings);
    if (settings->routing != Routing::Ours || settings->has_tcp) hosts::install(*radios, *settings);
    if (settings->routing == Routing::Ours) ports::open(*radios);
    // ns-3's DSR aborts when it is taken down, so the process ends before the nodes' destructors run.
    on_exit([](int status, void*) { _exit(status); }, nullptr);
}

void bridge_turn(int64_t time, uint32_t node, double x, double y, double x_speed, double y_speed) {
    at(time, [=] {
        radios->places[node]->SetPosition({x, y, 0});
        radios->places[node]->SetVelocity({x_speed, y_speed, 0});
    });
}

// `state` is 1 for a link, 0 for a cut, and -1 to leave it to the distance.
void bridge_force_link(int64_t time, uint32_t from, uint32_t to, int32_t state) {
    at(time, [=] {
        radios->links->forced.erase({from, to});
        if (state >= 0) radios->links->forced[{from, to}] = state;
    });
}

void bridge_set_rate(int64_t time, uint32_t from, uint32_t to, uint32_t kbits_per_second) {
    const Mac48Address station = radios->device(to)->GetMac()->GetAddress();
    at(time, [=] { radios->rates(from)->modes[station] = WifiMode(mode_name(kbits_per_second)); });
}

void bridge_switch(int64_t time, uint32_t node, bool is_on) {
    at(time, [=] { radios->links->is_off[node] = !is_on; });
}

void bridge_add_transfer(int64_t start, int64_t stop, uint32_t from, uint32_t to, uint32_t size, uint32_t window) {
    at(start, [=] { hosts::start_transfer(radios->nodes.Get(from), radios->nodes.Get(to), NanoSeconds(stop), size, window); });
}

void bridge_transmit(uint32_t node, const uint8_t* frame, size_t len) { ports::transmit(radios->device(node), frame, len); }

void bridge_send_datagram(uint32_t from, uint32_t to, uint32_t serial, uint32_t size) {
    hosts::send_datagram(from, to, serial, size);
}

void bridge_deliver_segment(uint32_t node, uint32_t from, const uint8_t* segment, size_t len) {
    hosts::receive_segment(radios->nodes.Get(node), from, segment, len);
}

uint64_t bridge_tcp_bytes() { return hosts::tcp_bytes; }

// Runs until something is reported, or at most until `end`, and returns the time. `bytes` last until the next call.
int64_t bridge_run(int64_t end, uint32_t next_serial, Occurrence* event, const uint8_t** bytes, size_t* len) {
    static Report last;
    if (reports.empty()) {
        hosts::next_serial = next_serial;
        if (alarms.empty() || end < *alarms.begin()) {
            alarms.insert(end);
            at(end, [=] { alarms.erase(end), Simulator::Stop(); });
        }
        Simulator::Run();
    }
    last = reports.empty() ? Report{} : std::move(reports.front());
    if (!reports.empty()) reports.pop_front();
    *event = last.event, *bytes = last.bytes.data(), *len = last.bytes.size();
    return Simulator::Now().GetNanoSeconds();
}
}
