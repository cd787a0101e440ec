package conform

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestKeyLists(t *testing.T) {
	old, next := testKey, []byte("the next key")
	for _, c := range []struct {
		name                      string
		controller, relays, third [][]byte
		joins                     bool
	}{
		{"no keys", nil, nil, nil, true},
		{"half way through a change", [][]byte{old, next}, [][]byte{next, old}, [][]byte{old, next}, true},
		{"wrong key", [][]byte{old}, [][]byte{old}, [][]byte{next}, false},
		{"missing key", [][]byte{old}, [][]byte{old}, nil, false},
		{"a key that only the relays accept", [][]byte{next}, [][]byte{next, old}, [][]byte{old, next}, false},
	} {
		n := newNetwork(t, 1, 3).line()
		n.keys = c.controller
		for i, keys := range [][][]byte{c.relays, c.relays, c.third} {
			n.switches[i].keys = keys
			n.restart(i)
		}
		n.tap = func(_ end, _ *frame, b []byte) bool {
			if bytes.Contains(b, old) || bytes.Contains(b, next) {
				t.Fatalf("%s: a key is on the wire", c.name)
			}
			return false
		}
		n.startController(true)
		n.run(10 * time.Second)
		if err := n.channel(1); err != nil {
			t.Errorf("%s: %v", c.name, err)
		}
		s, known := n.switches[2], n.controller.Switch(idOf(2)).State != Unregistered
		if (s.activations > 0) != c.joins || known != c.joins || s.State() == Suspended || !c.joins && n.keyFails == 0 {
			t.Errorf("%s: %v, known %v, %d key errors", c.name, s.State(), known, n.keyFails)
		}
	}
}

func TestSuspensionAndResume(t *testing.T) {
	n, admitted := newNetwork(t, 1, 4).ring(), true
	n.admit = func(id ID) bool { return admitted || id != idOf(1) }
	n.form()
	var refusal []byte
	var refused time.Time
	n.tap = func(from end, f *frame, b []byte) bool {
		if f.kind == regRefuse {
			refusal, refused = b, n.now
			if bytes.Contains(b, controllerID[:]) {
				t.Error("the refusal names the controller")
			}
		}
		if from.node == 1 && n.now.After(refused.Add(time.Millisecond)) && n.switches[1].State() == Suspended {
			t.Error("a suspended switch sends")
		}
		return false
	}
	admitted = false
	n.run(refreshInterval + 2*advHold)
	admitted = true
	n.run(2 * refreshHold)
	if a, b := n.switches[1].State(), n.controller.Switch(idOf(1)).State; a != Suspended || b != Suspended {
		t.Fatalf("the switch is %v, and the controller says %v", a, b)
	}
	if err := n.channel(2); err != nil {
		t.Error(err)
	}

	n.step(1, n.switches[1].Resume(n.now))
	for range 100 { // the old refusal, at every stage of the new registration
		n.deliver(end{1, 1}, refusal)
		n.run(hopTime)
	}
	n.settle(0)
}

// The defence at the far end stands alone, as the root has no other.
func TestAnswersAreBoundToKeyAndSession(t *testing.T) {
	config := Config{ID: idOf(0), Plane: testPlane, Keys: [][]byte{testKey}}
	right, wrong := newKeyring(config), newKeyring(Config{Plane: testPlane})
	for _, k := range []kind{regRefuse, reboot, regAccept} {
		s, now := NewSwitch(config), time.Unix(1, 0)
		s.SetPort(now, Local, true)
		m := message{kind: k, subject: idOf(0), session: s.session}
		stale, other := m, m
		stale.session++
		other.subject = idOf(1)
		for i, b := range [][]byte{
			wrong.seal(wrong.originate(m)), right.seal(wrong.originate(m)), wrong.seal(right.originate(m)),
			right.seal(right.originate(stale)), right.seal(right.originate(other)), right.seal(right.originate(m)),
		} {
			_, err := s.Receive(now, Local, b)
			obeyed := s.State() != AwaitingRegistration || s.session != m.session
			if obeyed != (i == 5) || errors.Is(err, ErrKey) != (i < 3) {
				t.Errorf("kind %d, frame %d: obeyed %v, error %v", k, i, obeyed, err)
			}
		}
	}
}

// Every frame of a history with reboots and restarts comes again on every
// link and at the controller: as it was, with a bit changed, and under another key.
func TestForgeriesAndReplaysChangeNothing(t *testing.T) {
	n := newNetwork(t, 1, 5).mesh(8)
	var recorded [][]byte
	n.tap = func(_ end, _ *frame, b []byte) bool { recorded = append(recorded, b); return false }
	n.form()
	for node := range n.switches {
		n.apply(n.controller.Reboot(idOf(node)))
		n.settle(time.Second)
		n.restart(node)
		n.settle(time.Second)
	}
	n.startController(true)
	n.settle(time.Second)
	n.run(advInterval)
	n.tap = nil

	before, view := n.activations(), n.controller.Switches()
	outsider := newKeyring(Config{Plane: testPlane, Keys: [][]byte{[]byte("a guess")}})
	targets := []end{controllerEnd}
	for _, l := range n.links {
		targets = append(targets, l[:]...)
	}
	for _, b := range recorded {
		changed := slices.Clone(b)
		changed[n.rand.IntN(len(b))] ^= 1 << n.rand.IntN(8)
		f, _, _ := decode(b)
		f.counter += 1000
		outsider.id = f.from
		for _, to := range targets {
			n.deliver(to, b)
			n.deliver(to, changed)
			n.deliver(to, outsider.seal(f))
		}
		n.run(hopTime)
	}
	n.run(2 * advHold)
	n.settle(0)
	if n.activations() != before {
		t.Errorf("%d switches had to register again", n.activations()-before)
	}
	for i, s := range n.controller.Switches() {
		if !slices.Equal(s.Neighbors, view[i].Neighbors) {
			t.Errorf("%v: neighbours %v became %v", s.ID, view[i].Neighbors, s.Neighbors)
		}
	}
}

func TestReplaysDoNotKeepADeadLinkAlive(t *testing.T) {
	n := newNetwork(t, 1, 2).line()
	var recorded [][]byte
	n.tap = func(from end, _ *frame, b []byte) bool {
		if from == n.links[0][0] && !n.cut[from] {
			recorded = append(recorded, b)
		}
		return false
	}
	n.form()
	n.setLink(n.links[0], false, false)
	for range 2 * advHold / advInterval {
		for _, b := range recorded {
			n.deliver(n.links[0][1], b)
		}
		n.run(advInterval)
	}
	if s := n.switches[1]; s.State() != Unregistered || len(s.neighbors()) != 0 {
		t.Errorf("%v, with neighbours %v", s.State(), s.neighbors())
	}
}

func TestOtherPlanesAreIgnored(t *testing.T) {
	other := NewSwitch(Config{ID: idOf(1), Plane: netip.MustParseAddrPort("10.255.0.2:6653")})
	s, now := NewSwitch(Config{ID: idOf(0), Plane: testPlane}), time.Unix(1, 0)
	s.SetPort(now, 1, true)
	if out, err := s.Receive(now, 1, other.SetPort(now, 1, true)[0].Frame); len(out) != 0 || err != nil {
		t.Errorf("answered with %v, %v", out, err)
	}
}
