package metric

import "testing"

func TestCodesRoundUp(t *testing.T) {
	for m, want := range map[Link]uint16{Minimum: 0, 256: 0x0ff, 257: 0x100, 1 << 21: 0xd00, Maximum: 0xfff, Maximum + 1: 0xfff} {
		if got := m.Code(); got != want {
			t.Errorf("%d is %#x, not %#x", m, got, want)
		}
	}
	for code := range uint16(0xfff) {
		if m := Decode(0xf000 | code); m.Code() != code || (m+1).Code() != code+1 {
			t.Errorf("code %#x is %d", code, m)
		}
	}
}

func TestUnknownIsNeverLeast(t *testing.T) {
	if Least(Unknown, 5) != 5 || Least(5, Unknown) != 5 || Least(5, 3) != 3 || Least(Unknown, Unknown) != Unknown {
		t.Error("wrong order")
	}
}
