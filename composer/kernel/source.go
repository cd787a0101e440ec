package kernel

import (
	"context"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/rtnl"
)

// A source is the preferred source address of one family's routes.
type source struct {
	wanted netip.Addr
	// inUse is wanted, or invalid while that is not an address of this router.
	inUse netip.Addr
}

// setSource takes a on trust. If the kernel refuses it, the write is repeated
// without.
func (k *Kernel) setSource(family rtnl.Family, a netip.Addr) {
	if a = a.WithZone(""); rtnl.FamilyOf(a) != family {
		a = netip.Addr{}
	}
	if k.sources[family].wanted != a || !k.configured {
		k.sources[family] = source{a, a}
		k.retwin(family)
		k.request(jobSources | jobRoutes)
	}
}

// useSource has the audit rewrite the routes if their source changes.
func (k *Kernel) useSource(family rtnl.Family, a netip.Addr) {
	if s := k.sources[family]; s.inUse != a {
		k.sources[family] = source{s.wanted, a}
		k.retwin(family)
		k.request(jobRoutes)
	}
}

// checkSources uses each wanted source if and only if it is a usable address.
func (k *Kernel) checkSources(ctx context.Context) error {
	addrs, err := rtnl.Addrs(ctx)
	if err != nil {
		return err
	}
	k.mu.Lock()
	defer k.unlock()
	for family, s := range k.sources {
		if slices.ContainsFunc(addrs, func(a rtnl.Addr) bool { return a.Prefix.Addr() == s.wanted && !a.Tentative }) {
			k.useSource(family, s.wanted)
		} else {
			k.useSource(family, netip.Addr{})
		}
	}
	return nil
}
