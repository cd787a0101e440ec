package sdnsim

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// The model of TCP has what matters after a cut. Data arrives in order, and after a
// timeout only the oldest segment is sent, ever more rarely, until it is acknowledged.
const (
	segmentSize    = 1400
	window         = 10 * segmentSize
	minRTO         = 30 * time.Millisecond
	linearTimeouts = 6
)

// A socket is one end of a connection.
type socket struct {
	net           *network
	local, remote netip.AddrPort
	transmit      func(inband.Packet)
	// The owner is told that the connection is open, of each message, and that it was reset.
	onOpen, onReset func()
	onMessage       func([]byte)

	open, closed bool
	// unacked starts at sequence number acked, and inFlight bytes of it have been sent.
	unacked   []byte
	acked     uint32
	inFlight  int
	timeouts  int
	timer     int
	rtt       time.Duration
	timedFrom time.Time

	expected uint32
	early    map[uint32][]byte
	stream   []byte
}

func (s *socket) segment(flags inband.TCPFlags, offset int, data []byte) {
	s.transmit(inband.Packet{
		EtherType: openflow.EtherIPv4, Proto: openflow.ProtoTCP, From: s.local, To: s.remote,
		Flags: flags, Seq: s.acked + uint32(offset), Ack: s.expected, Payload: data,
	})
}

func (s *socket) greet(flags inband.TCPFlags) {
	s.timedFrom = s.net.now
	s.segment(flags, 0, nil)
}

func (s *socket) write(data []byte) {
	s.unacked = append(s.unacked, data...)
	s.push()
}

func (s *socket) push() {
	for !s.closed && s.timeouts == 0 && s.inFlight < min(len(s.unacked), window) {
		if s.inFlight == 0 {
			s.timedFrom = s.net.now
			s.arm()
		}
		end := min(s.inFlight+segmentSize, len(s.unacked))
		s.segment(inband.ACK, s.inFlight, s.unacked[s.inFlight:end])
		s.inFlight = end
	}
}

func (s *socket) arm() {
	s.timer++
	timer := s.timer
	s.net.after((minRTO+2*s.rtt)<<min(max(s.timeouts-linearTimeouts, 0), 10), func() {
		if timer == s.timer && !s.closed && s.inFlight > 0 {
			s.timeouts++
			s.net.retransmissions++
			s.timedFrom = time.Time{}
			s.segment(inband.ACK, 0, s.unacked[:min(s.inFlight, segmentSize)])
			s.arm()
		}
	})
}

func (s *socket) reset() {
	if !s.closed {
		s.closed = true
		s.segment(inband.RST, 0, nil)
	}
}

func (s *socket) receive(p inband.Packet) {
	switch {
	case p.Flags&inband.RST != 0:
		if s.closed = true; s.open {
			s.onReset()
		}
		return
	case p.Flags == inband.SYN:
		s.greet(inband.SYN | inband.ACK)
		return
	case !s.open:
		s.open, s.early, s.rtt = true, map[uint32][]byte{}, s.net.now.Sub(s.timedFrom)
		s.onOpen()
	}
	if n := int(int32(p.Ack - s.acked)); n > 0 {
		if !s.timedFrom.IsZero() {
			s.rtt, s.timedFrom = s.net.now.Sub(s.timedFrom), time.Time{}
		}
		s.unacked, s.acked, s.inFlight = s.unacked[n:], p.Ack, max(s.inFlight-n, 0)
		if s.timeouts > 0 {
			s.timeouts, s.inFlight = 0, 0
		}
		if s.timer++; s.inFlight > 0 {
			s.arm()
		}
		s.push()
	}
	if len(p.Payload) > 0 {
		s.take(p.Seq, p.Payload)
	}
}

func (s *socket) take(seq uint32, data []byte) {
	if len(data) > len(s.early[seq]) {
		s.early[seq] = data
	}
	for progress := true; progress; {
		progress = false
		for seq, data := range s.early {
			if behind := int(int32(s.expected - seq)); behind >= 0 {
				if delete(s.early, seq); behind < len(data) {
					s.stream, s.expected, progress = append(s.stream, data[behind:]...), seq+uint32(len(data)), true
				}
			}
		}
	}
	s.segment(inband.ACK, s.inFlight, nil)
	for !s.closed {
		n, message, _ := openflow.Split(s.stream, false)
		if n == 0 {
			return
		}
		s.stream = s.stream[n:]
		s.onMessage(message)
	}
}

// refuse answers a segment for which there is no socket.
func refuse(p inband.Packet, transmit func(inband.Packet)) {
	if p.Flags&inband.RST == 0 {
		(&socket{local: p.To, remote: p.From, transmit: transmit}).reset()
	}
}
