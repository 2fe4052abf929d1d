# One run in ns-2, with the trace on standard output. The lab sets the variables before this, and then calls the procedures.

set ns_ [new Simulator]
$ns_ use-scheduler Map
$defaultRNG seed $seed
$ns_ trace-all stdout

Mac/802_11 set dataRate_ $bit_rate
Mac/802_11 set basicRate_ 1e6
Mac/802_11 set RTSThreshold_ $rts_above
Phy/WirelessPhy set RXThresh_ $decoded_watts
Phy/WirelessPhy set CSThresh_ $sensed_watts
Phy/WirelessPhy set CPThresh_ $capture_ratio
Agent/UDP set packetSize_ 1500

set ground [new Topography]
$ground load_flatgrid $side $side [expr {int($side / 10) + 1}]
create-god $nodes
$ns_ node-config -adhocRouting $protocol -llType LL -macType Mac/802_11 -ifqLen $queue \
    -ifqType [expr {$protocol eq "DSR" ? "CMUPriQueue" : "Queue/DropTail/PriQueue"}] \
    -antType Antenna/OmniAntenna -propType Propagation/TwoRayGround -phyType Phy/WirelessPhy \
    -channel [new Channel/WirelessChannel] -topoInstance $ground \
    -agentTrace ON -routerTrace ON -macTrace OFF -movementTrace OFF
for {set id 0} {$id < $nodes} {incr id} {
    set node_($id) [$ns_ node]
    $node_($id) random-motion 0
}

proc place {id x y} {
    $::node_($id) set X_ $x
    $::node_($id) set Y_ $y
    $::node_($id) set Z_ 0
}

proc go {at id x y speed} {
    $::ns_ at $at "$::node_($id) setdest $x $y $speed"
}

# Each start sends one packet. AODV ignores the MAC's report on a plain UDP packet, so it must be CBR's.
proc datagrams {from to size times} {
    set source [new Application/Traffic/CBR]
    $source attach-agent [$::ns_ create-connection UDP $::node_($from) Null $::node_($to) 0]
    $source set packetSize_ $size
    $source set maxpkts_ 1
    set ::times($source) $times
    plan $source 0
}

proc plan {source index} {
    if {$index < [llength $::times($source)]} {
        $::ns_ at [lindex $::times($source) $index] "$source start; plan $source [incr index]"
    }
}

proc transfer {from to size window start stop} {
    set tcp [$::ns_ create-connection TCP/Newreno $::node_($from) TCPSink $::node_($to) 0]
    $tcp set packetSize_ $size
    $tcp set window_ $window
    set ftp [$tcp attach-source FTP]
    $::ns_ at $start "$ftp start"
    $::ns_ at $stop "$ftp stop"
    lappend ::transfers $tcp
}

set transfers {}

proc finish {} {
    set bytes 0
    foreach tcp $::transfers {
        incr bytes [expr {max([$tcp set ack_], 0) * [$tcp set packetSize_]}]
    }
    puts "end $bytes"
    exit 0
}

proc run {duration} {
    $::ns_ at $duration finish
    $::ns_ run
}
