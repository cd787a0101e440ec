// Package pagetest tests what an operator sees of real agents: the page, in
// Chromium, and the metrics and alert rules, with promtool.
package pagetest
