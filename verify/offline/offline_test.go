package offline

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/textfile"
)

func verifyText(text string) (*Report, error) {
	s, err := parse("f", text)
	if err != nil {
		return nil, err
	}
	n := newNetwork(s)
	for _, u := range s.updates {
		if err := n.apply(u); err != nil {
			return nil, err
		}
	}
	return n.report(), nil
}

func TestInternet2(t *testing.T) {
	raw, err := os.ReadFile(nettest.Data(t, "internet2/expected.json"))
	if err != nil {
		t.Fatal(err)
	}
	var want Report
	if err := json.Unmarshal(raw, &want); err != nil {
		t.Fatal(err)
	}
	got, err := Verify(t.Context(), nettest.Data(t, "internet2/internet2.fib"))
	if err != nil {
		t.Fatal(err)
	}
	if got.Updates != 77_460 || len(got.Routers) != 9 || !maps.Equal(got.Routers, want.Routers) {
		t.Errorf("%d updates gave %v, want %v", got.Updates, got.Routers, want.Routers)
	}
}

func BenchmarkInternet2(b *testing.B) {
	text, err := textfile.Read(nettest.Data(b, "internet2/internet2.fib"), maxFileSize)
	if err != nil {
		b.Fatal(err)
	}
	script := []byte(text + "\n")
	for _, words := range textfile.Fields(text) {
		if words[0] == "+" {
			script = fmt.Appendf(script, "- %s %s\n", words[1], words[2])
		}
	}
	file := filepath.Join(b.TempDir(), "both.fib")
	if err := os.WriteFile(file, script, 0o600); err != nil {
		b.Fatal(err)
	}
	var mean, p99 float64
	for b.Loop() {
		r, err := Verify(b.Context(), file)
		if err != nil {
			b.Fatal(err)
		}
		for name, c := range r.Routers {
			if c != (Counts{Dropped: 1 << 32}) {
				b.Fatalf("with no rule left, %s has %+v", name, c)
			}
		}
		mean, p99 = mean+r.MeanMicroseconds, max(p99, r.P99Microseconds)
	}
	b.ReportMetric(mean/float64(b.N), "µs/update")
	b.ReportMetric(p99, "p99-µs")
}

func TestReport(t *testing.T) {
	r, err := verifyText(`
+ a 10.0.0.0/24 b     # links may come later
+ b 10.0.0.0/24 c
+ c 10.0.0.0/24 deliver
+ c 10.0.0.128/25 b
+ c 10.0.0.7 drop
+ a fd00::/8 b
+ b fd00::/8 a
- a 192.0.2.0/24
link a b
link b c
link c b
`)
	if err != nil {
		t.Fatal(err)
	}
	const want = `ROUTER  DELIVERED  LOOP  DROPPED
a       127        128   4294967041
b       127        128   4294967041
c       127        128   4294967041
The counts are of IPv4 destination addresses.

Loops: 2
  a b a
      fd00::/8
  b c b
      10.0.0.128/25

Black holes, where a router drops what its neighbour sends it: 1
  b c
      10.0.0.7/32
`
	if _, got, _ := strings.Cut(r.String(), "\n\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for line, cause := range map[string]string{
		"link a":                 "link A B",
		"link a a":               "two different",
		"link a b 5":             "link A B",
		"link a drop":            "is an action",
		"link a \x1b":            "unprintable",
		"route a":                "starts with link, + or -",
		"+ a 10.0.0.0/8":         "and then a neighbour",
		"- a 10.0.0.0/8 b":       "- ROUTER PREFIX",
		"+ z 10.0.0.0/8 a":       `no link names the router "z"`,
		"+ a 10.0.0.0/33 b":      "not an IPv4 or IPv6 prefix",
		"+ a 10.36.149.229/6 b":  "write 8.0.0.0/6",
		"+ a 10.0.0.0/8 c":       "not a neighbour of a",
		"+ a 10.0.0.0/8 a":       "not a neighbour of a",
		"+ b 10.0.0.0/8 Deliver": "nor deliver or drop",
	} {
		_, err := verifyText("link a b\n\nlink b c\n" + line)
		if err == nil || !strings.HasPrefix(err.Error(), "f:4: ") || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want line 4 and %q", line, err, cause)
		}
	}
}

// A model is each router's rules, written as in a file.
type model map[ident.Router]map[netip.Prefix]ident.Router

// walk follows one address, and returns its fate and the routers that it meets.
func (m model) walk(here ident.Router, dst netip.Addr) (fate string, path []ident.Router) {
	for !slices.Contains(path, here) {
		path = append(path, here)
		next, longest := ident.Router("drop"), -1
		for p, action := range m[here] {
			if p.Contains(dst) && p.Bits() > longest {
				next, longest = action, p.Bits()
			}
		}
		if next == "drop" || next == "deliver" {
			return string(next), path
		}
		here = next
	}
	return "loop", append(path, here)
}

func TestAgreesWithAWalkOfEveryAddress(t *testing.T) {
	// The block ends where the address space does, to catch an overflow.
	address := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{255, 255, 255, byte(224 + i)}) }
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		routers := []ident.Router{"a", "b", "ab", "c", "d", "e"}[:2+random.IntN(5)]
		var text strings.Builder
		m, choices := model{}, map[ident.Router][]ident.Router{}
		for i, r := range routers {
			m[r], choices[r] = map[netip.Prefix]ident.Router{}, []ident.Router{"deliver", "drop"}
			for range min(i, 2) {
				s := routers[random.IntN(i)]
				choices[r], choices[s] = append(choices[r], s, s), append(choices[s], r, r)
				fmt.Fprintln(&text, "link", r, s)
			}
		}
		for range random.IntN(120) {
			r, p := routers[random.IntN(len(routers))], netip.PrefixFrom(address(random.IntN(32)), 27+random.IntN(6)).Masked()
			if random.IntN(3) == 0 {
				delete(m[r], p)
				fmt.Fprintln(&text, "-", r, p)
			} else {
				m[r][p] = choices[r][random.IntN(len(choices[r]))]
				fmt.Fprintln(&text, "+", r, p, m[r][p])
			}
		}
		report, err := verifyText(text.String())
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}

		counts, want, got := map[ident.Router]Counts{}, map[string]bool{}, map[string]bool{}
		for _, r := range routers {
			c := Counts{Dropped: 1 << 32}
			for i := range 32 {
				fate, path := m.walk(r, address(i))
				switch fate {
				case "deliver":
					c.Delivered, c.Dropped = c.Delivered+1, c.Dropped-1
				case "loop":
					c.Loop, c.Dropped = c.Loop+1, c.Dropped-1
				}
				if fate == "loop" && path[len(path)-1] == r && slices.Min(path) == r || fate == "drop" && len(path) == 2 {
					want[fmt.Sprint(path, address(i))] = true
				}
			}
			counts[r] = c
		}
		for _, f := range slices.Concat(report.Loops, report.BlackHoles) {
			for _, p := range f.Prefixes {
				for a := p.Addr(); p.Contains(a); a = a.Next() {
					got[fmt.Sprint(f.Path, a)] = true
				}
			}
		}
		if !maps.Equal(report.Routers, counts) || !maps.Equal(got, want) {
			t.Fatalf("seed %d:\n%s\n%v\nwant %v and %v", seed, &text, report, counts, want)
		}
	}
}

func FuzzVerify(f *testing.F) {
	f.Add("link a b\n+ a 0.0.0.0/0 b\n+ b 10.0.0.0/8 a\n+ b 10.1.0.0/16 deliver\n- b 10.0.0.0/8\n")
	f.Add("link a b\nlink b c\n+ a ::/0 b\n+ b ::1 c\n+ c ::/127 b # loop\n")
	f.Add("+ a 255.255.255.255 deliver\n+ b 0.0.0.0/1 drop")
	f.Fuzz(func(t *testing.T, text string) {
		r, err := verifyText(text)
		if err != nil {
			if e, ok := errors.AsType[*textfile.Error](err); !ok || e.Line < 1 {
				t.Fatalf("the error has no line: %v", err)
			}
			return
		}
		for name, c := range r.Routers {
			if c.Delivered+c.Loop > 1<<32 || c.Loop > 0 && len(r.Loops) == 0 {
				t.Fatalf("%s has %+v, with the loops %v", name, c, r.Loops)
			}
		}
	})
}
