package report

import (
	"fmt"
	"slices"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/verify"
)

// explain says why a plane was taken or refused. The trace holds the planes that
// are preferred to it.
func (t *Trace) explain(p PlaneTrace, path paths.Path, a assigned) string {
	right := p.Verdict == verify.OK
	switch {
	case a.outcome == Denied:
		return "not asked: " + a.denial + " denies the packet, whatever a plane proposes"
	case a.Step == composer.Local, a.Step == composer.Attached:
		return "not asked: the packet is left to the system's own routes"
	case len(t.Owners) == 0 && !p.Taken:
		return "refused: no router owns the destination, so no path can deliver"
	case p.Taken && a.Step == composer.Grace:
		return "kept for the grace time, although its route is no longer verified"
	case p.Taken && a.Step == composer.Claimed:
		return "taken: its next hop is on the claimed path"
	case p.Stale && p.Taken:
		return "taken, although its latest change is not verified yet"
	case p.Stale:
		return "not asked: its latest change is not verified yet, so its path is the last known"
	case p.Taken && right && p.Weak && !a.Weak:
		return "taken for one hop: its own path is weak, but its next hop has a sound one"
	case p.Taken && right:
		return "taken: it is right from here to the end"
	case p.Taken:
		return "taken for one hop, from where other planes deliver: " + flaw(p, path)
	case !right:
		return "refused: " + flaw(p, path)
	case p.Weak && !a.Weak && a.Via.IsValid():
		return "refused: it is right, but its path is weak and a sound one is on offer"
	case slices.ContainsFunc(t.Planes, func(q PlaneTrace) bool { return q.Taken && q.Verdict == verify.OK }):
		return fmt.Sprintf("right, but %s is preferred", a.Plane)
	case !a.Claim.IsZero():
		return "right, but the packet is bound to the claimed path"
	}
	return "right, but its next hop has not confirmed a path that delivers"
}

// flaw says what is wrong with a plane's path.
func flaw(p PlaneTrace, path paths.Path) string {
	last := path.Last()
	switch fate := path.Fate(); {
	case p.Verdict == verify.Violation:
		return fmt.Sprintf("its path %s, against %s", p.How, p.Requirement)
	case fate == paths.Loop:
		return fmt.Sprintf("it loops back to %s", last)
	case p.Verdict == verify.LinkDown && path.Len() == 1:
		return "its next hop cannot be reached"
	case fate == paths.LinkDown:
		return fmt.Sprintf("the link from %s to %s is down", path.Before(last), last)
	case fate == paths.Silent:
		return fmt.Sprintf("%s no longer hears %s", path.Before(last), last)
	case fate == paths.Delivered:
		return fmt.Sprintf("it ends at %s, which does not own the destination", last)
	}
	return fmt.Sprintf("it has no usable route at %s", last)
}
