# Ten flows of four 512-byte packets a second among 50 nodes, in cbrgen's format.
#
set udp_(0) [new Agent/UDP]
$ns_ attach-agent $node_(15) $udp_(0)
set null_(0) [new Agent/Null]
$ns_ attach-agent $node_(19) $null_(0)
set cbr_(0) [new Application/Traffic/CBR]
$cbr_(0) set packetSize_ 512
$cbr_(0) set interval_ 0.25
$cbr_(0) set random_ 1
$cbr_(0) set maxpkts_ 10000
$cbr_(0) attach-agent $udp_(0)
$ns_ connect $udp_(0) $null_(0)
$ns_ at 18.569886 "$cbr_(0) start"
#
set udp_(1) [new Agent/UDP]
$ns_ attach-agent $node_(25) $udp_(1)
set null_(1) [new Agent/Null]
$ns_ attach-agent $node_(30) $null_(1)
set cbr_(1) [new Application/Traffic/CBR]
$cbr_(1) set packetSize_ 512
$cbr_(1) set interval_ 0.25
$cbr_(1) set random_ 1
$cbr_(1) set maxpkts_ 10000
$cbr_(1) attach-agent $udp_(1)
$ns_ connect $udp_(1) $null_(1)
$ns_ at 27.895009 "$cbr_(1) start"
#
set udp_(2) [new Agent/UDP]
$ns_ attach-agent $node_(4) $udp_(2)
set null_(2) [new Agent/Null]
$ns_ attach-agent $node_(1) $null_(2)
set cbr_(2) [new Application/Traffic/CBR]
$cbr_(2) set packetSize_ 512
$cbr_(2) set interval_ 0.25
$cbr_(2) set random_ 1
$cbr_(2) set maxpkts_ 10000
$cbr_(2) attach-agent $udp_(2)
$ns_ connect $udp_(2) $null_(2)
$ns_ at 72.286383 "$cbr_(2) start"
#
set udp_(3) [new Agent/UDP]
$ns_ attach-agent $node_(18) $udp_(3)
set null_(3) [new Agent/Null]
$ns_ attach-agent $node_(48) $null_(3)
set cbr_(3) [new Application/Traffic/CBR]
$cbr_(3) set packetSize_ 512
$cbr_(3) set interval_ 0.25
$cbr_(3) set random_ 1
$cbr_(3) set maxpkts_ 10000
$cbr_(3) attach-agent $udp_(3)
$ns_ connect $udp_(3) $null_(3)
$ns_ at 10.59247 "$cbr_(3) start"
#
set udp_(4) [new Agent/UDP]
$ns_ attach-agent $node_(33) $udp_(4)
set null_(4) [new Agent/Null]
$ns_ attach-agent $node_(34) $null_(4)
set cbr_(4) [new Application/Traffic/CBR]
$cbr_(4) set packetSize_ 512
$cbr_(4) set interval_ 0.25
$cbr_(4) set random_ 1
$cbr_(4) set maxpkts_ 10000
$cbr_(4) attach-agent $udp_(4)
$ns_ connect $udp_(4) $null_(4)
$ns_ at 64.844084 "$cbr_(4) start"
#
set udp_(5) [new Agent/UDP]
$ns_ attach-agent $node_(49) $udp_(5)
set null_(5) [new Agent/Null]
$ns_ attach-agent $node_(11) $null_(5)
set cbr_(5) [new Application/Traffic/CBR]
$cbr_(5) set packetSize_ 512
$cbr_(5) set interval_ 0.25
$cbr_(5) set random_ 1
$cbr_(5) set maxpkts_ 10000
$cbr_(5) attach-agent $udp_(5)
$ns_ connect $udp_(5) $null_(5)
$ns_ at 148.836902 "$cbr_(5) start"
#
set udp_(6) [new Agent/UDP]
$ns_ attach-agent $node_(16) $udp_(6)
set null_(6) [new Agent/Null]
$ns_ attach-agent $node_(13) $null_(6)
set cbr_(6) [new Application/Traffic/CBR]
$cbr_(6) set packetSize_ 512
$cbr_(6) set interval_ 0.25
$cbr_(6) set random_ 1
$cbr_(6) set maxpkts_ 10000
$cbr_(6) attach-agent $udp_(6)
$ns_ connect $udp_(6) $null_(6)
$ns_ at 169.732685 "$cbr_(6) start"
#
set udp_(7) [new Agent/UDP]
$ns_ attach-agent $node_(1) $udp_(7)
set null_(7) [new Agent/Null]
$ns_ attach-agent $node_(41) $null_(7)
set cbr_(7) [new Application/Traffic/CBR]
$cbr_(7) set packetSize_ 512
$cbr_(7) set interval_ 0.25
$cbr_(7) set random_ 1
$cbr_(7) set maxpkts_ 10000
$cbr_(7) attach-agent $udp_(7)
$ns_ connect $udp_(7) $null_(7)
$ns_ at 145.197422 "$cbr_(7) start"
#
set udp_(8) [new Agent/UDP]
$ns_ attach-agent $node_(17) $udp_(8)
set null_(8) [new Agent/Null]
$ns_ attach-agent $node_(12) $null_(8)
set cbr_(8) [new Application/Traffic/CBR]
$cbr_(8) set packetSize_ 512
$cbr_(8) set interval_ 0.25
$cbr_(8) set random_ 1
$cbr_(8) set maxpkts_ 10000
$cbr_(8) attach-agent $udp_(8)
$ns_ connect $udp_(8) $null_(8)
$ns_ at 29.667287 "$cbr_(8) start"
#
set udp_(9) [new Agent/UDP]
$ns_ attach-agent $node_(18) $udp_(9)
set null_(9) [new Agent/Null]
$ns_ attach-agent $node_(40) $null_(9)
set cbr_(9) [new Application/Traffic/CBR]
$cbr_(9) set packetSize_ 512
$cbr_(9) set interval_ 0.25
$cbr_(9) set random_ 1
$cbr_(9) set maxpkts_ 10000
$cbr_(9) attach-agent $udp_(9)
$ns_ connect $udp_(9) $null_(9)
$ns_ at 156.117898 "$cbr_(9) start"
