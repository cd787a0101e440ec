package pagetest

import (
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

const (
	// In kite the plane static takes a's packets for d by b, and backup by c.
	kite = "a b\na c\nb d\nc d\nd e\n"

	dstField, searchField = "#packet [name=dst]", "#search [name=q]"
	rows, text            = "#tables tbody tr", "e.innerText"
	nodes, positions      = "#graph .node", "e.dataset.router + e.getAttribute('transform')"
	inUse, strandName     = "#links > :not(.aside) .strand.carries", "e.dataset.plane + ' ' + e.closest('[data-link]').dataset.link"
)

func reload(t *testing.T, l *lab.Lab, router string, edit func(*lab.Config)) {
	t.Helper()
	must(t, l.Configure(router, edit))
	must(t, l.SignalAgent(router, syscall.SIGHUP))
}

// TestPage is one visit, whose steps build on one another.
func TestPage(t *testing.T) {
	t.Parallel()
	nettest.Program(t, "chromium")
	nettest.Isolate(t, func(t *testing.T) {
		l := upAtRest(t, labtest.File(t, "edges", kite), lab.Settings{Planes: []string{"static", "backup"}, Hello: slowHello})
		b := open(t, l.Proxy("a"))
		for _, step := range []func(*browser, *lab.Lab){drawing, searching, tracing, keyboard, cutting, paging, narrowAndDark, markup, losingTheAgent} {
			step(b, l)
			b.assertQuiet()
		}
	})
}

func drawing(b *browser, _ *lab.Lab) {
	b.awaitText("header", "Magnalium a", "Live")
	b.awaitText("#problems", "Nothing is wrong")
	b.awaitEach(nodes, "e.dataset.router", "a", "b", "c", "d", "e")
	b.awaitEach(inUse, strandName, "static a b", "static a c", "static b d", "static d e")
	b.awaitEach("#legend button", text, "static", "backup", "repair")
	b.awaitEach(`[data-link="d e"] .strand`, "e.dataset.plane", "static", "backup")

	colours := func(plane string) (strand, legend string) {
		return b.each(`[data-link="d e"] [data-plane=`+plane+"]", "getComputedStyle(e).stroke"),
			b.each("#legend [value="+plane+"]", "getComputedStyle(e, '::before').backgroundColor")
	}
	static, staticKey := colours("static")
	if backup, backupKey := colours("backup"); static != staticKey || backup != backupKey || static == backup {
		b.t.Errorf("static is %s and backup %s, and the legend says %s and %s", static, backup, staticKey, backupKey)
	}
	b.click("#legend [value=static]")
	b.awaitEach(inUse, strandName)
	b.click("#legend [value=static]")

	b.awaitEach("#neighbors tbody b", text, "b", "c")
	b.awaitEach("#neighbors polyline", "e.points.length > 1 && e.points[e.points.length - 1].y < 50", "true", "true")
	b.awaitText("#events", "neighbour b is up")
}

func searching(b *browser, _ *lab.Lab) {
	b.enter(searchField, "10.0.0.4")
	b.awaitEach(rows, text, "10.0.0.4/32 static ok a → b → d", "10.0.0.4/32 backup ok a → c → d")
	b.enter(searchField, "10.0.0.0/24 e backup")
	b.awaitEach(rows, text, "10.0.0.5/32 backup ok a → c → d → e")
	b.enter(searchField, "loop")
	b.awaitText(rows, "Nothing matches")
	b.enter(searchField, "e 10.")
	b.click("#search [value=assignments] + span")
	b.awaitEach(rows, text, "10.0.0.5/32 static verified b on eth1 c on eth2 a → b → d → e")
}

func tracing(b *browser, l *lab.Lab) {
	b.click(rows + " button")
	b.awaitText("#traced", "delivered by static", "a → b → d → e", "taken: it is right", "right, but static is preferred")

	e := netip.MustParsePrefix("10.0.0.5/32")
	must(b.t, l.PutRoute("b", "static", e, "a"))
	b.awaitText("#traced", "delivered by backup", "static loop a → b → a refused: it loops back to a")
	b.awaitEach(inUse, strandName, "backup a c", "backup c d", "backup d e")
	b.awaitText("#problems", "Plane static is wrong for 1 packet set: 1 loop")
	// Until the route has moved, a warning of that comes first.
	b.awaitEach("#problems button", "e.dataset.search", "static wrong")
	b.click("#problems button")
	b.awaitEach(rows, text, "10.0.0.5/32 static loop a → b → a")
	must(b.t, l.PutRoute("b", "static", e, "d"))

	b.enter(dstField, "nowhere"+kb.Enter)
	b.awaitText("#traced", `"nowhere" is not an IPv4 or IPv6 address`)
	b.awaitText("#problems", "Nothing is wrong")
	b.assertQuiet("status of 400")
	b.enter(dstField, "c"+kb.Enter)
	b.awaitText("#traced", "Owner c (10.0.0.3/32)")
	b.do(chromedp.Reload())
	b.awaitText("#traced", "Owner c (10.0.0.3/32)")
}

func keyboard(b *browser, _ *lab.Lab) {
	b.awaitEach(`#nodes [tabindex="0"]`, "e.dataset.router", "a")
	b.do(chromedp.Focus(chromedp.CSS("#arrange")), chromedp.KeyEvent(kb.Tab))
	b.awaitEach(":focus", "e.dataset.router", "a")
	b.do(chromedp.KeyEvent(kb.ArrowRight + kb.ArrowRight + kb.ArrowRight + kb.Enter))
	b.awaitText("#traced", "Owner e (10.0.0.5/32)")
	b.awaitEach(":focus", "e.dataset.router", "e")
	b.do(chromedp.KeyEvent("/"))
	b.awaitEach(":focus", "e.name", "q")
}

func cutting(b *browser, l *lab.Lab) {
	b.enter(searchField, "10.0.0.4 static")
	b.awaitEach(rows, text, "10.0.0.4/32 static ok a → b → d")
	b.click(`[data-router="d"]`)
	b.awaitText("#traced", "Owner d (10.0.0.4/32)")
	b.enter(dstField, "10.0.")
	before := b.each(nodes, positions)

	_, err := l.Cut(lab.Span{A: "d", B: "b"})
	must(b.t, err)
	b.awaitText("#traced", "delivered by backup", "a → c → d", "refused: the link from b to d is down")
	b.awaitEach(inUse, strandName, "backup a c", "backup c d")
	b.awaitText(rows, "static link-down a → b → d")
	b.awaitEach("[data-down]", "e.dataset.down", "b d")
	b.awaitText("#events", "now backup via c")
	b.awaitEach(nodes, positions, before)
	b.do(chromedp.KeyEvent("0"))
	b.awaitEach(":focus", "e.value", "10.0.0")

	_, err = l.Cut(lab.Span{A: "b", B: "a"})
	must(b.t, err)
	b.awaitText("#problems", "Neighbour b on eth1 was lost")
	b.awaitEach("#neighbors polyline", "e.points[e.points.length - 1].y == 100", "true", "false")
}

func paging(b *browser, l *lab.Lab) {
	var sets []string
	reload(b.t, l, "e", func(c *lab.Config) {
		for i := range 45 {
			sets = append(sets, fmt.Sprintf("172.16.%d.0/24", i))
			c.Prefixes = append(c.Prefixes, netip.MustParsePrefix(sets[i]))
		}
	})
	b.awaitText("#problems li:first-child", "packet sets dropped")
	b.awaitEach("#problems button", "e.dataset.search", "drop", "static wrong", "backup wrong")
	// Without Enter, part of the search could show these rows, and the rest then turn back the page.
	b.enter(searchField, "172.16 static black"+kb.Enter)
	for page := range slices.Chunk(sets, 20) {
		b.awaitEach(rows+" button", text, page...)
		b.click("#next")
	}
	b.awaitText("#range", "41–45 of 45")
	b.click("#previous")
	b.awaitText("#range", "21–40 of 45")
	b.click("#search [name=group]")
	b.awaitText(rows, "172.16.2.0/24 and 42 more static black-hole")
	b.awaitText("#range", "1–1 of 1")
}

func narrowAndDark(b *browser, _ *lab.Lab) {
	const isDark = "parseInt(getComputedStyle(e).backgroundColor.slice(4)) < 128"
	b.awaitEach("body", isDark, "false")
	b.look(360, 740, "dark")
	b.awaitEach("body", isDark, "true")
	b.awaitEach("html", "e.scrollWidth", "360")
	b.awaitEach(nodes, "e.getBoundingClientRect().right < 360", slices.Repeat([]string{"true"}, 5)...)
	b.look(1280, 900, "light")
}

func markup(b *browser, l *lab.Lab) {
	const name = `<img/src=x>"'&lt;`
	must(b.t, l.Configure("c", func(c *lab.Config) { c.Name = name }))
	must(b.t, l.RestartAgent(b.t.Context(), "c"))
	b.enter(searchField, name)
	for _, part := range []string{"#neighbors", "#events", "#traced", rows} {
		b.awaitText(part, name)
	}
	b.awaitEach(nodes+":first-child text", "e.textContent", name)
	b.awaitEach("main img", "e.outerHTML")
}

func losingTheAgent(b *browser, l *lab.Lab) {
	b.enter(dstField, "10.9")
	must(b.t, l.StopAgent("a"))
	b.awaitText("#unreachable", "The agent is unreachable")
	must(b.t, l.StartAgent(b.t.Context(), "a"))
	b.awaitText("#live", "Live")
	b.awaitEach("#unreachable", "e.checkVisibility()", "false")
	b.awaitText("#events tr:last-child", "a started")
	b.awaitEach(":focus", "e.value", "10.9")
	b.assertQuiet("Failed to load resource")
}
