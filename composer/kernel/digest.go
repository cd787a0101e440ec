package kernel

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// The digest is spelt by host routes in a table that nothing looks up. The first
// byte of each address numbers it from digestMark, and the rest holds three bytes.
const (
	digestMark   = 240
	digestRoutes = 3
)

var digestScope = scope{family: rtnl.IPv4, role: noting}

// Digest returns what Open found stored: the digest of the policy that the adopted
// entries obey, or zero if there was none.
func (k *Kernel) Digest() uint64 { return k.adoptedDigest }

func spell(digest uint64) []netip.Prefix {
	if digest == 0 {
		return nil
	}
	b := binary.BigEndian.AppendUint64([]byte{0}, digest)
	dsts := make([]netip.Prefix, digestRoutes)
	for i := range dsts {
		dsts[i] = netip.PrefixFrom(netip.AddrFrom4([4]byte{digestMark + byte(i), b[3*i], b[3*i+1], b[3*i+2]}), 32)
	}
	return dsts
}

// storedDigest reads the digest's table. Anything but a whole digest is none.
func (k *Kernel) storedDigest() uint64 {
	dsts := slices.SortedFunc(maps.Keys(k.tables[digestScope].records), netip.Prefix.Compare)
	var digest uint64
	for _, dst := range dsts {
		digest = digest<<24 | uint64(binary.BigEndian.Uint32(dst.Addr().AsSlice())&(1<<24-1))
	}
	if !slices.Equal(dsts, spell(digest)) {
		return 0
	}
	return digest
}

// storeDigest queues the writes that bring the digest's table up to date. While a
// destination is shut it holds none, since the next run would not adopt the entry
// that is missing.
func (k *Kernel) storeDigest() {
	var dsts []netip.Prefix
	if len(k.shut) == 0 {
		dsts = spell(k.digest)
	}
	if t := k.tables[digestScope]; t != nil {
		for dst := range t.records {
			if !slices.Contains(dsts, dst) {
				k.converge(place{t, dst}, route.Entry{}, 0)
			}
		}
	}
	for _, dst := range dsts {
		k.converge(place{k.tableFor(digestScope), dst}, route.Entry{Kind: route.Drop}, 0)
	}
}
