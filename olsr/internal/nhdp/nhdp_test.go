package nhdp

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
)

type said = message.HelloAddress

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func this(n int) said  { return said{Addr: addr(n), Local: message.ThisIf} }
func other(n int) said { return said{Addr: addr(n), Local: message.OtherIf} }

func link(n int, s message.Status) said {
	return said{Addr: addr(n), Link: s, Metrics: message.Metrics{5, 5, 5, 5}}
}

// A bench is router 1, with addresses 1 and 2 on one interface.
type bench struct {
	*Base
	t   *testing.T
	now time.Time
}

func newBench(t *testing.T) *bench {
	b := &bench{New(Config{HelloInterval: 2 * time.Second}), t, time.Unix(1000, 0)}
	b.own(1, 2)
	return b
}

func (b *bench) own(numbers ...int) {
	l := Local{Index: 1, Cost: 3}
	for _, n := range numbers {
		l.Addrs = append(l.Addrs, addr(n))
	}
	b.Configure(b.now, addr(1), []Local{l}, nil)
	b.Update(b.now)
}

func (b *bench) try(from int, addresses ...said) error {
	h := message.Hello{Originator: addr(from), Times: message.Times{Validity: 6 * time.Second}, OLSR: true, Will: message.Will{Flooding: 7, Routing: 7}, Addresses: addresses}
	defer b.Update(b.now)
	_, err := b.Receive(b.now, b.interfaces[0], addr(from), h, false)
	return err
}

func (b *bench) hear(from int, addresses ...said) {
	b.t.Helper()
	if err := b.try(from, addresses...); err != nil {
		b.t.Fatal(err)
	}
}

// wait wakes only when asked to, as a router does.
func (b *bench) wait(seconds time.Duration) {
	end := b.now.Add(seconds * time.Second)
	for d := b.Deadline(); !d.IsZero() && !d.After(end); d = b.Deadline() {
		b.Update(d)
	}
	b.now = end
}

// says checks the neighbours in the router's HELLO: an address, its link status or
// in brackets its other status, and * for an MPR.
func (b *bench) says(want string) {
	b.t.Helper()
	var words []string
	for _, a := range b.Hello(b.interfaces[0]).Addresses {
		word := fmt.Sprint(a.Addr.As4()[3], ":")
		if a.Link != message.Pending {
			word += a.Link.String()
		}
		if a.Other != message.Pending {
			word += "(" + a.Other.String() + ")"
		}
		if a.MPR != 0 {
			word += "*"
		}
		if a.Local == 0 {
			words = append(words, word)
		}
	}
	if got := strings.Join(words, " "); got != want {
		b.t.Fatalf("the HELLO says %q, not %q", got, want)
	}
}

func TestTheLifeOfALink(t *testing.T) {
	b := newBench(t)
	b.hear(5, this(5), other(6))
	b.says("5:heard")
	b.hear(5, this(5), other(6), said{Addr: addr(1), Link: message.Heard})
	b.says("5:heard") // It has no metric.
	b.hear(5, this(5), other(6), link(1, message.Heard))
	b.says("5:symmetric 6:(symmetric)")
	b.hear(5, this(5), other(6), link(1, message.Lost))
	b.says("5:heard 6:(lost)")
	b.hear(5, this(5), other(6), link(2, message.Symmetric))
	b.wait(5)
	b.says("5:symmetric 6:(symmetric)")
	b.wait(1)
	b.says("5:lost 6:(lost)")
	b.wait(6)
	b.says("")
	if len(b.neighbors)+len(b.byAddr)+len(b.lost) > 0 {
		t.Errorf("left over: %+v", b.Base)
	}
}

func TestTwoHopAddressesComeAndGo(t *testing.T) {
	b := newBench(t)
	us := link(1, message.Symmetric)
	b.hear(5, us, link(9, message.Heard))
	b.says("5:symmetric")
	b.hear(5, us, link(9, message.Symmetric))
	b.says("5:symmetric*")
	b.hear(5, us, link(9, message.Lost))
	b.says("5:symmetric")
	// A HELLO need not tell all.
	b.hear(5, us, link(9, message.Symmetric))
	b.wait(4)
	b.hear(5, us)
	b.says("5:symmetric*")
	b.wait(2)
	b.says("5:symmetric")
}

func TestNeighboursMergeAndShedAddresses(t *testing.T) {
	b := newBench(t)
	us := link(1, message.Symmetric)
	b.hear(5, this(5), other(8), us)
	b.hear(6, this(6), us)
	b.hear(5, this(5), other(6), us)
	b.says("5:symmetric 6:symmetric 8:(lost)")
	if len(b.neighbors) != 1 {
		t.Errorf("%d neighbours", len(b.neighbors))
	}
	b.hear(5, this(7), us)
	b.says("5:(lost) 6:(lost) 7:symmetric 8:(lost)")
}

func TestAnAddressOfOursIsNobodyElses(t *testing.T) {
	b := newBench(t)
	b.hear(5, this(5), other(3), link(1, message.Symmetric))
	b.own(1, 3)
	b.says("5:(lost)")
	for _, n := range []int{2, 3} {
		if err := b.try(5, this(5), other(n)); !errors.Is(err, message.ErrInvalid) {
			t.Errorf("a HELLO that claims %d: %v", n, err)
		}
	}
	b.wait(6)
	b.Update(b.now)
	b.hear(5, this(5), other(2))
	b.says("5:heard")

	dearer := link(3, message.Heard)
	dearer.Metrics[message.LinkIn] = metric.Maximum
	if err := b.try(5, link(1, message.Heard), dearer); !errors.Is(err, message.ErrInvalid) {
		t.Errorf("two metrics for one link: %v", err)
	}
}

func TestBounds(t *testing.T) {
	many := func(count int, each func(int) said) []said {
		all := []said{link(1, message.Symmetric), this(5)}
		for n := range count {
			all = append(all, each(1000+n))
		}
		return all
	}
	b := newBench(t)
	for n := range MaxLinks + 1 {
		if err := b.try(5 + n); errors.Is(err, ErrFull) != (n == MaxLinks) {
			t.Fatalf("link %d: %v", n, err)
		}
	}
	b = newBench(t)
	if err := b.try(5, many(MaxNeighborAddresses, other)...); !errors.Is(err, ErrFull) || len(b.byAddr) > 0 {
		t.Errorf("%d addresses: %v", len(b.byAddr), err)
	}
	b.hear(5, many(MaxNeighborAddresses-1, other)...)
	err := b.try(5, many(MaxTwoHopAddresses+1, func(n int) said { return link(n, message.Symmetric) })...)
	if got := len(b.interfaces[0].Links[0].TwoHops()); !errors.Is(err, ErrFull) || got != MaxTwoHopAddresses || len(b.lost) != MaxLostAddresses {
		t.Errorf("%d two-hop and %d lost addresses: %v", got, len(b.lost), err)
	}
}
