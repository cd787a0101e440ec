package pagetest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
)

const (
	// patience bounds each wait. Only a failing test uses it up.
	patience = time.Minute
	// slowHello keeps a busy machine from looking like a fault.
	slowHello = time.Second
)

var must, contains = labtest.Must, labtest.Contains

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

// upAtRest also waits for the verdicts, which come after the routes. Each that changes
// may move the page under a click.
func upAtRest(t *testing.T, source string, s lab.Settings) *lab.Lab {
	t.Helper()
	l := labtest.Up(t, source, s)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	must(t, l.AwaitSilence(ctx))
	return l
}

// A browser is one tab of Chromium. Its methods fail the test.
type browser struct {
	t    *testing.T
	ctx  context.Context
	home string

	mu                   sync.Mutex
	requests, complaints []string
}

// open serves a site on loopback, and shows its page.
func open(t *testing.T, site http.Handler) *browser {
	t.Helper()
	server := httptest.NewServer(site)
	t.Cleanup(server.Close)
	// Chromium's own sandbox does not run as root.
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(nettest.Program(t, "chromium")), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.Flag("hide-scrollbars", true), chromedp.WSURLReadTimeout(patience))
	ctx, stop := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), options...)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	t.Cleanup(stop)

	b := &browser{t: t, ctx: ctx, home: server.URL + "/"}
	must(t, chromedp.Listen(ctx, func(event any) {
		if e, ok := event.(*network.EventRequestWillBeSent); ok {
			b.note(&b.requests, e.Request.URL)
		}
	}))
	messages := chromedp.Console(ctx)
	go func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			b.note(&b.complaints, m.Text+" at "+m.URL)
		}
	}()
	b.look(1280, 900, "light")
	b.do(chromedp.Navigate(b.home))
	return b
}

func (b *browser) note(list *[]string, text string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	*list = append(*list, text)
}

// assertQuiet checks that the page has asked nobody but the agent, and that since
// the last call the console has shown nothing but what is expected, which it waits for.
func (b *browser) assertQuiet(expected ...string) {
	b.t.Helper()
	nettest.Eventually(b.t, patience, func() error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if len(expected) > 0 && len(b.complaints) == 0 {
			return errors.New("the console is empty")
		}
		return nil
	})
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.requests) == 0 {
		b.t.Error("no request was seen")
	}
	for _, u := range b.requests {
		if !strings.HasPrefix(u, b.home) {
			b.t.Errorf("the page asked for %s", u)
		}
	}
	for _, text := range b.complaints {
		if len(expected) == 0 || contains(text, expected...) != nil {
			b.t.Errorf("the console says: %s", text)
		}
	}
	b.complaints = nil
}

func run[T any](b *browser, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	v, err := chromedp.Run(ctx, action)
	must(b.t, err)
	return v
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	run(b, chromedp.Steps(steps...))
}

// look sets the window's size and the colour scheme.
func (b *browser) look(width, height int64, scheme string) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, height))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
	must(b.t, err)
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// enter types over what a field holds.
func (b *browser) enter(selector, keys string) {
	b.t.Helper()
	b.each(selector, "(e.focus(), e.select())")
	b.do(chromedp.KeyEvent(keys))
}

// each evaluates an expression for every element e that a selector finds, and
// returns a line for each, with single spaces.
func (b *browser) each(selector, expression string) string {
	b.t.Helper()
	return run(b, chromedp.Evaluate[string](fmt.Sprintf(`[...document.querySelectorAll(%q)].map(e => String(%s).replace(/\s+/g, ' ').trim()).join('\n')`, selector, expression)))
}

// awaitEach waits until each returns exactly these lines.
func (b *browser) awaitEach(selector, expression string, lines ...string) {
	b.t.Helper()
	nettest.Eventually(b.t, patience, func() error {
		if got, want := b.each(selector, expression), strings.Join(lines, "\n"); got != want {
			return fmt.Errorf("%s of %s is\n%s\nwant\n%s", expression, selector, got, want)
		}
		return nil
	})
}

// awaitText waits until the visible text of some elements holds some texts.
func (b *browser) awaitText(selector string, wants ...string) {
	b.t.Helper()
	nettest.Eventually(b.t, patience, func() error {
		return contains(b.each(selector, "e.checkVisibility() ? e.innerText : ''"), wants...)
	})
}
