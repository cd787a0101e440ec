package topology

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/message"
)

var (
	start  = time.Unix(1000, 0)
	sender = netip.MustParseAddr("10.0.0.1")
)

func addr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{11, byte(n >> 16), byte(n >> 8), byte(n)})
}

// tc advertises some networks for 15 s, and withdraws those whose number is negative.
func tc(seq, ansn message.Seq, complete bool, networks ...int) *message.TC {
	m := &message.TC{Originator: sender, Seq: seq, ANSN: ansn, Complete: complete, Times: message.Times{Validity: 15 * time.Second}}
	for _, n := range networks {
		a := message.Advert{Prefix: message.Host(addr(max(n, -n))), Kinds: message.Gateway}
		if n > 0 {
			a.Metric = 1
		}
		m.Adverts = append(m.Adverts, a)
	}
	return m
}

func TestSection16(t *testing.T) {
	b := New()
	var before []int
	for _, step := range []struct {
		why    string
		second time.Duration
		tc     *message.TC
		want   []int
	}{
		{"the first", 0, tc(0xfff0, 0xffff, true, 1, 2), []int{1, 2}},
		{"a complete TC replaces, across the wrap", 1, tc(2, 1, true, 2, 3), []int{2, 3}},
		{"a straggler is ignored", 2, tc(0xfffe, 0, true, 9), []int{2, 3}},
		{"an incomplete TC adds", 3, tc(3, 2, false, 4), []int{2, 3, 4}},
		{"so does another with its ANSN", 3, tc(4, 2, false, 5), []int{2, 3, 4, 5}},
		{"an unknown metric withdraws", 4, tc(5, 3, false, -5, 3), []int{2, 3, 4}},
		{"a tuple expires alone", 16, nil, []int{3, 4}},
		{"lower numbers, long after, are a restart", 17, tc(1, 1, true, 6), []int{6}},
		{"so is an old ANSN in a new message", 17, tc(9, 0, true, 7), []int{7}},
		{"even the same ANSN may be", 17, tc(0, 0, true, 8), []int{8}},
		{"all is valid to the end", 31, nil, []int{8}},
		{"and no longer", 32, nil, nil},
	} {
		now := start.Add(step.second * time.Second)
		changed := b.Expire(now)
		if step.tc != nil {
			out, err := b.Receive(now, step.tc)
			if changed = changed || out.Changed; err != nil {
				t.Fatal(err)
			}
		}
		var got []int
		for _, a := range b.Advertisers() {
			for p := range a.Networks {
				got = append(got, int(p.Addr().As4()[3]))
			}
		}
		if slices.Sort(got); !slices.Equal(got, step.want) || changed == slices.Equal(got, before) || b.tuples != len(got) {
			t.Fatalf("%s: %v, changed %t, %d tuples", step.why, got, changed, b.tuples)
		}
		before = got
	}
	if len(b.Advertisers()) > 0 || !b.Deadline().IsZero() {
		t.Error("the advertiser remains")
	}
}

func TestATCSignedEarlierIsNoRestart(t *testing.T) {
	b, fresh, withheld := New(), tc(20, 20, true, 1), tc(10, 10, true, 2)
	fresh.Timestamp, withheld.Timestamp = 1000, 999
	if _, err := b.Receive(start, fresh); err != nil {
		t.Fatal(err)
	}
	if out, err := b.Receive(start.Add(8*time.Second), withheld); out.Changed || err != nil {
		t.Errorf("%+v, %v", out, err)
	}
}

func TestBounds(t *testing.T) {
	b := New()
	for n := range MaxAdvertisers + 1 {
		m := tc(1, 1, true)
		m.Originator = addr(n)
		if _, err := b.Receive(start, m); errors.Is(err, ErrFull) != (n == MaxAdvertisers) {
			t.Fatalf("advertiser %d: %v", n, err)
		}
	}
	b = New()
	b.tuples = MaxTuples - 1
	if _, err := b.Receive(start, tc(1, 1, true, 1, 2)); !errors.Is(err, ErrFull) || b.tuples != MaxTuples {
		t.Errorf("%d tuples: %v", b.tuples, err)
	}
	if _, err := b.Receive(start, tc(2, 1, true, 1)); err != nil {
		t.Errorf("a full base refuses a refresh: %v", err)
	}
}
