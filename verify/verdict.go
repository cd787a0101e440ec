package verify

import (
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// A Verdict says whether a path meets the requirements, and if not, why not.
// The packets whose verdict is OK are a plane's HS^T, and the rest its HS^F.
type Verdict string

// The verdicts.
const (
	OK        Verdict = "ok"
	BlackHole Verdict = "black-hole"
	Loop      Verdict = "loop"
	LinkDown  Verdict = "link-down"
	// Violation is a path that delivers, but against the policy.
	Violation Verdict = "violation"
)

// Judge holds a path against reachability: it must end at one of the owners of
// the packet's longest matching prefix.
func Judge(path paths.Path, owners ident.Group) Verdict {
	switch path.Fate() {
	case paths.Delivered:
		if owners.Has(path.Last()) {
			return OK
		}
	case paths.Loop:
		return Loop
	case paths.LinkDown, paths.Silent:
		return LinkDown
	}
	return BlackHole
}
