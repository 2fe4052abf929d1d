set tcp_(0) [$ns_ create-connection  TCP $node_(0) TCPSink $node_(2) 0]
$tcp_(0) set window_ 32
$tcp_(0) set packetSize_ 512
set ftp_(0) [$tcp_(0) attach-source FTP]
$ns_ at 7.0 "$ftp_(0) start"
