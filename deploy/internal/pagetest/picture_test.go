package pagetest

import (
	"cmp"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/nettest"
)

// TestPicture makes the manual's picture of the page: the paper's network, in which
// one plane has a loop. It keeps it only if MAGNALIUM_PICTURE names a file, and only
// then waits for some history.
func TestPicture(t *testing.T) {
	t.Parallel()
	nettest.Program(t, "chromium")
	nettest.Isolate(t, func(t *testing.T) {
		file := os.Getenv("MAGNALIUM_PICTURE")
		l := upAtRest(t, "paper", lab.Settings{Planes: []string{"sdn", "olsr"}, Hello: slowHello / 2})
		b := open(t, l.Proxy("a"))
		b.look(1200, 1010, "light")
		b.awaitText("#problems", "Nothing is wrong")
		b.click(`[data-router="h"]`)
		b.enter(searchField, "10.0.0.8/30")
		must(t, l.PutRoute("g", "sdn", netip.MustParsePrefix("10.0.0.8/32"), "f"))
		must(t, l.PutRoute("f", "sdn", netip.MustParsePrefix("10.0.0.8/32"), "d"))
		b.awaitText("#traced", "delivered by olsr", "it loops back to d")
		b.awaitText("#problems", "1 loop")
		if file != "" {
			time.Sleep(40 * time.Second)
		}
		b.each(":focus", "e.blur()")
		b.each("html", "e.scrollTo(0, 0)")
		picture := run(b, chromedp.CaptureScreenshot())
		must(t, os.WriteFile(cmp.Or(file, filepath.Join(t.TempDir(), "page.png")), picture, 0o644))
		if len(picture) > 250_000 {
			t.Errorf("the picture has %d bytes", len(picture))
		}
		b.assertQuiet()
	})
}
