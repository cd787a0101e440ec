package web

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// contentPolicy lets the page use this agent and nothing else. It also makes the
// browser refuse to turn text into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// guard keeps other sites that are open in the operator's browser away from the agent.
func guard(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		switch from := r.Header.Get("Sec-Fetch-Site"); {
		case local != nil && local.IP.IsLoopback() && isDomain(r.Host):
			fail(w, http.StatusForbidden, "on loopback the agent answers to an address or localhost, and not to a domain name")
		case (from == "cross-site" || from == "same-site") && r.Header.Get("Sec-Fetch-Mode") != "navigate":
			fail(w, http.StatusForbidden, "another site may link to the agent, but not read it")
		default:
			h.ServeHTTP(w, r)
		}
	})
}

// isDomain reports whether a Host header is a name that a stranger could own, and
// so could point at loopback to read the agent as part of their own site.
func isDomain(host string) bool {
	name := strings.ToLower((&url.URL{Host: host}).Hostname())
	if _, err := netip.ParseAddr(name); err == nil {
		return false
	}
	return strings.Contains(name, ".") && !strings.HasSuffix("."+strings.TrimSuffix(name, "."), ".localhost")
}
