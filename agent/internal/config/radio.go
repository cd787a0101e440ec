package config

import (
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood"
)

// A budget must let a whole frame through in a few seconds.
const minBudget, maxBudget = 500, 1 << 30

func (c *Config) linkQuality(v value) error {
	if v.isNull() {
		return nil
	}
	return v.fields(map[string]reader{
		"threshold": into(&c.Radio.Threshold, parser(quality)),
		"feed": func(v value) error {
			c.qualityFeedAt = v.place()
			return into(&c.QualityFeed, socketPath)(v)
		},
		"predict":   into(&c.Radio.Predict, boolean),
		"mobility":  into(&c.Radio.Mobility, boolean),
		"jitter":    into(&c.Radio.Jitter, boolean),
		"broadcast": into(&c.Radio.Broadcast, boolean),
		"media":     listInto(&c.Radio.Media, maxInterfaces, medium),
	})
}

func (c *Config) checkQualityFeed() error {
	if c.QualityFeed != "" && slices.ContainsFunc(c.Planes, func(p Plane) bool { return p.Feed == c.QualityFeed }) {
		return c.qualityFeedAt.errorf("a plane already has the socket %s", c.QualityFeed)
	}
	return nil
}

func medium(v value) (flood.Medium, error) {
	var m flood.Medium
	err := v.fields(map[string]reader{
		"interfaces": into(&m.Interfaces, pattern),
		"shared":     into(&m.Sharing, sharing),
		"budget":     into(&m.Budget, count("bytes a second", minBudget, maxBudget)),
		"max_jitter": into(&m.MaxJitter, duration(time.Millisecond, 15*time.Second)),
	})
	if err == nil && m.Interfaces == "" {
		err = v.errorf("a medium needs interfaces: a name, or a pattern such as \"wlan*\"")
	}
	return m, err
}

func sharing(v value) (flood.Sharing, error) {
	shared, err := boolean(v)
	if shared {
		return flood.Shared, err
	}
	return flood.PointToPoint, err
}
