package flood

import (
	"bytes"
	"crypto/sha256"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/wire"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
)

const (
	defaultHello = 100 * time.Millisecond
	// missedHellos is the silence, in the sender's intervals, that loses a link.
	missedHellos = 3
)

// Config describes a Node.
type Config struct {
	// Name must be valid.
	Name ident.Router
	// Key is the network key. Without one, anyone on a link can forge frames.
	Key []byte
	// OtherKeys are accepted as well as Key, but sign nothing.
	OtherKeys [][]byte
	Radio     Radio
	// Hello is the time between hellos, held between 1 ms and 1 h. Zero means 100 ms.
	Hello time.Duration
	// Seed must be random and fresh for each start, or old frames can be replayed.
	Seed [32]byte
}

// A Node is one router's end of all its links. It is not safe for concurrent
// use, and the time that it is given must not go back.
type Node struct {
	name        ident.Router
	keys        [][]byte
	codec       *wire.Codec
	random      *rand.ChaCha8
	incarnation uint64
	addrs       []netip.Addr

	radio    Radio
	wireless []ident.IfIndex
	readings map[linkKey]*trend
	mobility mobility

	// hello is the interval in use, which is restingHello unless the router moves.
	hello, restingHello time.Duration
	nextHello           time.Time
	// oldPace is kept for oldPaceLeft more hellos after the interval has grown.
	oldPace     time.Duration
	oldPaceLeft int
	// late and stalled are when we last ran half an interval late, and a whole one.
	late, stalled time.Time

	// ports is sorted by index, and peers by age.
	ports     []*port
	peers     []*peer
	peerNamed map[ident.Router]*peer
	lastEpoch uint64
	// unsettled means that some peer's links or addresses may have changed.
	unsettled bool
	paused    bool

	// lastMessage is the last one queued since a Drain.
	lastMessage   []byte
	lastMessageID uint64

	drained  time.Time
	out      Output
	counters Counters
}

// New returns a Node that has no interfaces yet.
func New(cfg Config, now time.Time) *Node {
	n := &Node{
		name:         cfg.Name,
		random:       rand.NewChaCha8(sha256.Sum256(append(cfg.Seed[:], cfg.Name...))),
		hello:        usableHello(cfg.Hello),
		restingHello: usableHello(cfg.Hello),
		readings:     map[linkKey]*trend{},
		peerNamed:    map[ident.Router]*peer{},
		drained:      now,
	}
	n.incarnation = n.draw()
	n.SetKeys(now, cfg.Key, cfg.OtherKeys)
	n.SetRadio(now, cfg.Radio)
	n.nextHello = now.Add(n.hello)
	return n
}

func usableHello(d time.Duration) time.Duration {
	if d <= 0 {
		return defaultHello
	}
	return min(max(d, wire.MinInterval), wire.MaxInterval)
}

// draw returns a random number that is not zero.
func (n *Node) draw() uint64 { return max(n.random.Uint64(), 1) }

// SetHello changes the time between hellos. A longer one is announced at the
// old pace first, so that no neighbour takes it for silence.
func (n *Node) SetHello(now time.Time, d time.Duration) {
	n.restingHello = usableHello(d)
	n.retime(now)
}

// retime puts the interval that now applies into use.
func (n *Node) retime(now time.Time) {
	d := n.restingHello
	if n.Moving() {
		d = min(d, max(d/haste, fastestHello))
	}
	if d == n.hello {
		return
	}
	n.oldPace, n.oldPaceLeft = n.pace(), missedHellos
	n.hello = d
	n.nextHello = moment.Earlier(n.nextHello, now.Add(d))
	n.triggerHellos()
	for _, p := range n.ports {
		n.survey(p)
	}
}

// pace is the time until the next periodic hello.
func (n *Node) pace() time.Duration {
	if n.oldPaceLeft > 0 {
		return min(n.oldPace, n.hello)
	}
	return n.hello
}

// SetKey changes the network key. Frames under the old one are refused at once.
// A session survives if the neighbour follows before three hellos are missed.
func (n *Node) SetKey(now time.Time, key []byte) { n.SetKeys(now, key, nil) }

// SetKeys signs with key, and accepts the others as well. No frame is refused if
// every router accepts a new key before any signs with it.
func (n *Node) SetKeys(_ time.Time, key []byte, others [][]byte) {
	keys := append([][]byte{key}, others...)
	if slices.EqualFunc(keys, n.keys, bytes.Equal) {
		return
	}
	for i := range keys {
		keys[i] = bytes.Clone(keys[i])
	}
	n.keys, n.codec = keys, wire.NewCodec(key, others...)
	n.triggerHellos()
}

func (n *Node) triggerHellos() {
	for _, p := range n.ports {
		p.helloTriggered = true
	}
}

// SetPaused stops or resumes the intake of messages, for an owner that cannot
// keep up. Sessions stay up, and neighbours send again what was not taken.
func (n *Node) SetPaused(paused bool) { n.paused = paused }

// noteStall finds a pause of this process. It must precede the winding of the hello timer.
func (n *Node) noteStall(now time.Time) {
	behind := now.Sub(n.nextHello)
	if behind >= n.hello/2 {
		n.late = now
	}
	if behind > n.hello {
		n.stalled = now
	}
}

// Tick runs the timers that are due. Only Tick loses a neighbour to silence.
func (n *Node) Tick(now time.Time) {
	n.noteStall(now)
	if !now.Before(n.nextHello) {
		if n.nextHello = n.nextHello.Add(n.pace()); !n.nextHello.After(now) {
			n.nextHello = now.Add(n.pace())
		}
		n.oldPaceLeft = max(n.oldPaceLeft-1, 0)
		for _, p := range n.ports {
			p.helloDue = true
		}
	}
	for _, p := range n.ports {
		p.strangers = slices.DeleteFunc(p.strangers, func(s Neighbor) bool { return n.forgotten(now, s) })
		p.tickCandidates(now)
		for i := len(p.live) - 1; i >= 0; i-- {
			if a := p.live[i]; a.tick(now) {
				n.assess(now, a)
				n.noteOverdue(a)
			} else {
				n.lose(now, a)
			}
		}
	}
	n.unsettled = n.unsettled || n.Moving() // The moving may be over, or another link steadier.
	n.settle(now)
	for _, r := range n.peers {
		r.tick(now)
	}
}

// Deadline returns when Tick and Drain are next due. Any other call may change
// it. At rest it is the time of the next hello.
func (n *Node) Deadline() time.Time {
	at := n.nextHello
	for _, p := range n.ports {
		at = p.deadline(at)
	}
	for _, r := range n.peers {
		at = r.deadline(at)
	}
	return later(at, n.drained)
}

// Drain returns the frames to send and the events since the last call. Messages
// that wait are packed into as few frames as will hold them.
func (n *Node) Drain(now time.Time) Output {
	n.drained, n.lastMessage = now, nil
	n.assignDuties()
	for _, p := range n.ports {
		n.sendHello(now, p)
		for _, c := range p.candidates {
			n.sendChallenge(now, p, c)
		}
		for _, a := range p.live {
			n.sendGreeting(now, a)
		}
		n.carry(now, p)
		clear(p.duties)
		p.duties = p.duties[:0]
		p.endTurn(now)
	}
	out := n.out
	n.out = Output{}
	return out
}

// Idle reports whether nothing is queued or unacknowledged, and no session is
// being agreed.
func (n *Node) Idle() bool {
	return len(n.out.Events) == 0 && !slices.ContainsFunc(n.peers, (*peer).busy)
}

// Counters returns the counts so far.
func (n *Node) Counters() Counters { return n.counters }
