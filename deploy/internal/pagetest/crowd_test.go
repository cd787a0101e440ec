package pagetest

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/nettest"
)

// crowded is an agent's site with the paths of a network that is too large for a lab:
// a tree in the plane static, from which backup strays here and there.
func crowded(agent http.Handler, routers int) http.Handler {
	type object = map[string]any
	name := func(i int) string { return fmt.Sprint("pop-", i) }
	random := rand.New(rand.NewPCG(1, 2))
	all, hops := []object{{"name": name(0)}}, []object{}
	for i := 1; i < routers; i++ {
		from := random.IntN(i)
		all, hops = append(all, object{"name": name(i)}), append(hops, object{"plane": "static", "from": name(from), "to": name(i), "right": 1, "carries": 1})
		if i%10 == 0 {
			from = random.IntN(i)
		}
		hops = append(hops, object{"plane": "backup", "from": name(from), "to": name(i), "right": 1})
	}
	mux := http.NewServeMux()
	mux.Handle("/", agent)
	mux.HandleFunc("/paths", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(object{"router": name(0), "routers": all, "hops": hops})
	})
	return mux
}

func TestHundredsOfRoutersStayLegible(t *testing.T) {
	t.Parallel()
	nettest.Program(t, "chromium")
	nettest.Isolate(t, func(t *testing.T) {
		l := upAtRest(t, "line:2", lab.Settings{Planes: []string{"static", "backup"}, Hello: slowHello})
		b := open(t, crowded(l.Proxy("r1"), 300))
		b.awaitText("#graph-note", "300 routers")
		b.awaitText("#problems", "Nothing is wrong")
		layout := b.each(nodes, positions)
		if spots := strings.Split(b.each(nodes, "e.getAttribute('transform')"), "\n"); len(slices.Compact(slices.Sorted(slices.Values(spots)))) != 300 {
			t.Errorf("the routers do not have 300 places:\n%s", layout)
		}
		labels := func() int {
			type box struct{ Left, Right, Top, Bottom float64 }
			boxes := run(b, chromedp.Evaluate[[]box](`[...document.querySelectorAll('.node text:not(.covered)')]
				.map(e => e.getBoundingClientRect()).map(r => ({Left: r.left, Right: r.right, Top: r.top, Bottom: r.bottom}))`))
			for i, p := range boxes {
				for _, q := range boxes[:i] {
					if p.Left < q.Right && q.Left < p.Right && p.Top < q.Bottom && q.Top < p.Bottom {
						t.Fatalf("the labels at %v and %v overlap", p, q)
					}
				}
			}
			return len(boxes)
		}
		atFirst := labels()
		for range 4 {
			b.click("#zoom-in")
		}
		if zoomed := labels(); atFirst < 30 || zoomed < 250 {
			t.Errorf("%d routers have a label, and %d after zooming in", atFirst, zoomed)
		}
		b.do(chromedp.Reload())
		b.awaitEach(nodes, positions, layout)
		b.assertQuiet()
	})
}
