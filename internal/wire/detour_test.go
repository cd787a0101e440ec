package wire

import "testing"

func TestDetours(t *testing.T) {
	for name, c := range map[string]struct{ got, want Detour }{
		"three links here":                   {DetourHere(3), 0x111},
		"more links than it holds":           {DetourHere(40), 0x1111111111111111},
		"the next hop drops its own link":    {Detour(0x3021).Downstream(), 0x403},
		"and one that is too far to count":   {Detour(0xfe1).Downstream(), 0x0f},
		"the last link":                      {Detour(1 << 60).Downstream(), 2 << 56},
		"the nearer for each, or whichever":  {Detour(0x0251).Nearest(0x7032), 0x7231},
		"a link beyond the last has nothing": {Detour(DetourHere(16).Hops(16)), 0},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %#x, want %#x", name, c.got, c.want)
		}
	}
}
