package policy

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

func example() []Requirement {
	return []Requirement{{
		Name: "no-ssh", Dst: prefixes("10.0.0.8/32"), Proto: []headerspace.Proto{headerspace.TCP}, DPort: []headerspace.Ports{{First: 22, Last: 22}}, Deny: true,
	}, {
		Name: "inspect", Dst: prefixes("fd00::/64", "10.0.0.0/8"), Src: prefixes("192.0.2.0/24"), Proto: []headerspace.Proto{headerspace.UDP, headerspace.SCTP},
		DPort: []headerspace.Ports{{First: 5000, Last: 5010}}, SPort: []headerspace.Ports{{First: 53, Last: 53}},
		From: routers("b a"), Via: routers("w v"), Avoid: routers("y x"), MaxHops: 6, Symmetric: true,
	}}
}

// Neighbours of other releases and the kernel hold these, so never update them.
func TestDigestsAreGolden(t *testing.T) {
	named := []Requirement{{Proto: []headerspace.Proto{headerspace.ICMP, headerspace.ICMPv6, 47, 50}, From: routers("a"), Deny: true}}
	w := world{owned: map[ident.Router][]netip.Prefix{"a": prefixes("10.0.0.1/32", "fd00::1/128")}}
	for want, got := range map[string]Digest{
		"none":             DigestOf(nil),
		"c2c880a366f7881b": DigestOf(example()[:1]),
		"1240bd94b48a2606": DigestOf(example()),
		"28c4b6f1c9167248": DigestOf(named),
		"06b007e4517879c1": Compile(named, w.sources(t, named)).Stamp,
	} {
		if got.String() != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}

func TestDigestFollowsMeaningAlone(t *testing.T) {
	same := example()
	r := &same[1]
	r.Name, r.Avoid = "other", routers("x y x")
	slices.Reverse(r.Dst)
	slices.Reverse(r.Proto)
	slices.Reverse(r.From)
	slices.Reverse(same)
	if DigestOf(append(same, same[0])) != DigestOf(example()) {
		t.Error("names, order or repeats change the digest")
	}

	seen := map[Digest]int{DigestOf(example()): -1}
	for i, change := range []func(*Requirement){
		func(r *Requirement) { r.Dst = r.Dst[:1] },
		func(r *Requirement) { r.Src = nil },
		func(r *Requirement) { r.Dst, r.Src = r.Src, r.Dst },
		func(r *Requirement) { r.Proto = r.Proto[:1] },
		func(r *Requirement) { r.DPort[0].Last++ },
		func(r *Requirement) { r.SPort = nil },
		func(r *Requirement) { r.From = nil },
		func(r *Requirement) { r.Deny = true },
		func(r *Requirement) { slices.Reverse(r.Via) },
		func(r *Requirement) { r.Avoid = nil },
		func(r *Requirement) { r.MaxHops++ },
		func(r *Requirement) { r.Symmetric = false },
	} {
		policy := example()
		change(&policy[1])
		if other, repeated := seen[DigestOf(policy)]; repeated {
			t.Errorf("change %d has the digest of %d", i, other)
		}
		seen[DigestOf(policy)] = i
	}
}
