package bench

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// The plot's axis is logarithmic, with a column at each end for no loss and no recovery.
const (
	plotWidth, rowHeight      = 860, 26
	noneX, axisX, decadeWidth = 200, 250, 104
	firstDecade, lastDecade   = -1, 4
	neverX                    = axisX + (lastDecade-firstDecade)*decadeWidth + 50
)

func plotX(ms float64) float64 {
	if ms == 0 {
		return noneX
	}
	return axisX + decadeWidth*(min(max(math.Log10(ms), firstDecade), lastDecade)-firstDecade)
}

// Plot returns an SVG picture with a dot for each trial, and a bar at each mean.
func (r Report) Plot() string {
	var body strings.Builder
	text := func(x, y float64, style, s string) {
		fmt.Fprintf(&body, "<text x=\"%.0f\" y=\"%.0f\" %s>%s</text>\n", x, y, style, html.EscapeString(s))
	}
	const centred, bold = `text-anchor="middle" fill="#667" font-size="11"`, `font-weight="bold"`
	text(12, 22, `fill="#667"`, "Downtime of each trial, and the mean. "+r.heading()+".")
	y := 26.0
	for _, group := range r.byFault() {
		y += 28
		text(12, y, bold, group[0].Fault.Title())
		bottom := y + 6 + float64(len(group)*rowHeight)
		for decade := firstDecade; decade <= lastDecade; decade++ {
			ms := math.Pow10(decade)
			fmt.Fprintf(&body, "<path d=\"M%.0f %.0fV%.0f\" stroke=\"#dde\"/>\n", plotX(ms), y+6, bottom)
			text(plotX(ms), bottom+14, centred, fmt.Sprintf("%g ms", ms))
		}
		text(noneX, bottom+14, centred, "no loss")
		text(neverX, bottom+14, centred, "never")
		for _, result := range group {
			y += rowHeight
			colour := map[Contender]string{Composed: "#2a9d8f", Repair: "#1d63d8", FRR: "#d1495b"}[result.Contender]
			if colour == "" {
				colour = "#778"
			}
			text(24, y-3, "", result.Contender.Title())
			for i, t := range result.Trials {
				x := plotX(t.DowntimeMS)
				if !t.Recovered {
					x = neverX
				}
				fmt.Fprintf(&body, "<circle cx=\"%.1f\" cy=\"%.0f\" r=\"2.5\" fill=\"%s\" opacity=\".5\"/>\n", x, y-13+float64(i*5%13), colour)
			}
			if s := result.Times; s != nil && s.Mean > 0 {
				fmt.Fprintf(&body, "<path d=\"M%.1f %.0fv20\" stroke=\"%s\" stroke-width=\"2.5\"/>\n", plotX(s.Mean), y-17, colour)
				text(plotX(s.Worst)+10, y-3, `font-size="11" fill="`+colour+`"`, fmt.Sprintf("%.1f ms", s.Mean))
			}
		}
		y += 20
	}
	return fmt.Sprintf("<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%.0f\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#223\">\n"+
		"<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n%s</svg>\n", plotWidth, y+12, &body)
}
