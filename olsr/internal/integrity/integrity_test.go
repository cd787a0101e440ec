package integrity

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

var (
	key    = []byte("a key of sixteen")
	now    = time.Unix(0x6b000000, 0)
	source = netip.MustParseAddr("10.1.2.3")
)

func signed(source netip.Addr) rfc5444.Message {
	m := rfc5444.Message{Type: 1, AddrLen: 4, HopLimit: rfc5444.Some[uint8](255), HopCount: rfc5444.Some[uint8](3), Blocks: []byte{0xaa}}
	New(key, time.Second).Sign(now, &m, source)
	return m
}

func verify(raw []byte, at time.Time, source netip.Addr) error {
	p, _ := rfc5444.ParsePacket(append([]byte{0}, raw...))
	for m, err := range p.Messages() {
		if err == nil {
			_, err = New(key, 5*time.Second).Verify(at, &m, source)
		}
		return err
	}
	return errors.New("no message")
}

func TestTheICVCoversWhatRFC7182Says(t *testing.T) {
	content := []byte{3, 3, 0, 1, 0x63, 0, 17, 0, 0, 0, 8, 6, 0x90, 1, 4, 0x6b, 0, 0, 0, 0xaa}
	for extension, c := range map[rfc5444.Type]struct {
		source netip.Addr
		before []byte
	}{1: {}, 2: {source, []byte{4, 10, 1, 2, 3}}} {
		mac := hmac.New(sha256.New, key)
		mac.Write(append(c.before, content...))
		m := signed(c.source)
		if got, _ := m.Find(5<<8 | extension); !slices.Equal(got, mac.Sum([]byte{3, 3, 0})) || len(m.Append(nil)) != 9+Overhead {
			t.Errorf("extension %d: %x", extension, m.Append(nil))
		}
	}
}

func TestOnlyTheHopsMayChange(t *testing.T) {
	m := signed(source)
	for i := range m.Append(nil) {
		raw := m.Append(nil)
		raw[i] ^= 0x10
		if err := verify(raw, now, source); (err == nil) != (i == 4 || i == 5) {
			t.Errorf("with byte %d changed: %v", i, err)
		}
	}
}

func TestVerdicts(t *testing.T) {
	truncate := func(n int) func(*rfc5444.Message) {
		return func(m *rfc5444.Message) { m.TLVs[1].Value = m.TLVs[1].Value[:3+n] }
	}
	for name, c := range map[string]struct {
		change func(*rfc5444.Message)
		age    time.Duration
		want   error
	}{
		"just in time":    {age: 5 * time.Second},
		"too old":         {age: 6 * time.Second, want: ErrStale},
		"too new":         {age: -6 * time.Second, want: ErrStale},
		"truncated":       {change: truncate(16)},
		"truncated a lot": {change: truncate(15), want: ErrUnsigned},
		"two ICVs":        {change: func(m *rfc5444.Message) { m.TLVs = append(m.TLVs, m.TLVs[1]) }, want: ErrUnsigned},
		"no timestamp":    {change: func(m *rfc5444.Message) { m.TLVs = m.TLVs[1:] }, want: ErrUnsigned},
		"another key's ICV too": {change: func(m *rfc5444.Message) {
			m.TLVs = append(m.TLVs, rfc5444.TLV{Type: tlvICVWithSource, Value: []byte{3, 3, 1, 7, 1, 2, 3, 4}})
		}},
		"from elsewhere": {change: func(m *rfc5444.Message) { *m = signed(source.Next()) }, want: ErrForged},
	} {
		m := signed(source)
		if c.change != nil {
			c.change(&m)
		}
		if err := verify(m.Append(nil), now.Add(c.age), source); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
