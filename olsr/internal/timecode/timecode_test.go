package timecode

import (
	"testing"
	"time"
)

func TestCodesRoundUp(t *testing.T) {
	for d, want := range map[time.Duration]uint8{0: 0, time.Second: 80, 2 * time.Second: 0x58, 5 * time.Second: 0x62, 20 * time.Second: 0x72, 1100 * time.Millisecond: 81, 1 << 62: 255} {
		if got := Encode(d); got != want {
			t.Errorf("%v is %d, not %d", d, got, want)
		}
	}
	for code := range uint8(255) {
		if d := Decode(code); Encode(d) != code || Encode(d+1) != code+1 {
			t.Errorf("code %d is %v", code, d)
		}
	}
	if got := Decode(255); got != 15<<18*time.Second {
		t.Errorf("the longest time is %v", got)
	}
}

func TestTimesMayDependOnDistance(t *testing.T) {
	for hops, want := range map[int]time.Duration{1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 256: 4} {
		if got, ok := Select([]byte{80, 2, 88, 4, 96}, hops); !ok || got != want*time.Second {
			t.Errorf("%v at %d hops", got, hops)
		}
	}
	for _, value := range [][]byte{nil, {80, 2}} {
		if _, ok := Select(value, 1); ok {
			t.Errorf("%v is taken for a time", value)
		}
	}
}
