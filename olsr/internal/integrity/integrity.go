// Package integrity signs and checks messages as RFC 7183 asks: an HMAC-SHA-256
// and a POSIX timestamp, in the message TLVs of RFC 7182.
package integrity

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/rfc5444"
)

const (
	typeICV = 5

	tlvICV           rfc5444.Type = typeICV<<8 | 1
	tlvICVWithSource rfc5444.Type = typeICV<<8 | 2
	tlvTimestamp     rfc5444.Type = 6<<8 | 1

	// shortestICV is how far a sender may truncate.
	shortestICV = 16
)

// Overhead is how many bytes Sign adds to a message.
const Overhead = 4 + 4 + 4 + 3 + sha256.Size

// algorithm starts an ICV's value: SHA-256, HMAC, and no key identifier.
var algorithm = []byte{3, 3, 0}

// The reasons for which Verify refuses a message.
var (
	ErrUnsigned = errors.New("the message lacks exactly one timestamp and one HMAC-SHA-256")
	ErrForged   = errors.New("the message was altered, or signed with another key")
	ErrStale    = errors.New("the message's timestamp is too far from this router's clock")
)

// A Guard holds the shared keys. It is not safe for concurrent use.
type Guard struct {
	// macs has one for each key. The first signs.
	macs    []hash.Hash
	maxAge  time.Duration
	scratch []byte
}

// New returns a guard that accepts timestamps within maxAge of the present. It signs
// with key, and accepts the others too.
func New(key []byte, maxAge time.Duration, others ...[]byte) *Guard {
	g := &Guard{maxAge: maxAge}
	for _, k := range append([][]byte{key}, others...) {
		g.macs = append(g.macs, hmac.New(sha256.New, k))
	}
	return g
}

// Sign adds a timestamp and an ICV to m. The ICV also covers source, the address
// that the datagram will come from, if that is valid: it is for a HELLO.
func (g *Guard) Sign(now time.Time, m *rfc5444.Message, source netip.Addr) {
	stamp := binary.BigEndian.AppendUint32(nil, uint32(now.Unix()))
	m.TLVs = append(slices.Clip(m.TLVs), rfc5444.TLV{Type: tlvTimestamp, Value: stamp})
	invariant := *m
	invariant.HopLimit.Value, invariant.HopCount.Value = 0, 0
	g.scratch = invariant.Append(g.scratch[:0])
	m.TLVs = append(m.TLVs, rfc5444.TLV{Type: icvType(source), Value: slices.Concat(algorithm, g.sum(g.macs[0], source))})
}

// Verify checks a received message, with source as for Sign, and returns its timestamp.
func (g *Guard) Verify(now time.Time, m *rfc5444.Message, source netip.Addr) (uint32, error) {
	var icv []byte
	icvs := 0
	for _, t := range m.TLVs {
		if data, ours := bytes.CutPrefix(t.Value, algorithm); ours && t.Type == icvType(source) {
			icv = data
			icvs++
		}
	}
	value, stamps := m.Find(tlvTimestamp)
	if icvs != 1 || stamps != 1 || len(value) != 4 || len(icv) < shortestICV || len(icv) > sha256.Size {
		return 0, ErrUnsigned
	}
	g.scratch = m.AppendInvariant(g.scratch[:0], typeICV)
	if !slices.ContainsFunc(g.macs, func(mac hash.Hash) bool { return hmac.Equal(icv, g.sum(mac, source)[:len(icv)]) }) {
		return 0, ErrForged
	}
	stamp := binary.BigEndian.Uint32(value)
	if age := time.Duration(int32(uint32(now.Unix())-stamp)) * time.Second; age.Abs() > g.maxAge {
		return 0, ErrStale
	}
	return stamp, nil
}

func icvType(source netip.Addr) rfc5444.Type {
	if source.IsValid() {
		return tlvICVWithSource
	}
	return tlvICV
}

// sum returns the HMAC of the message in scratch (RFC 7182, section 12.2.2).
func (g *Guard) sum(mac hash.Hash, source netip.Addr) []byte {
	mac.Reset()
	if source.IsValid() {
		mac.Write(append([]byte{byte(source.BitLen() / 8)}, source.AsSlice()...))
	}
	mac.Write(algorithm)
	mac.Write(g.scratch)
	return mac.Sum(nil)
}
