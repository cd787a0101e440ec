// Package dat estimates a link's loss, and from it the directional airtime metric
// of RFC 7779 and a link quality for the hysteresis of RFC 6130.
package dat

import (
	"math"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/metric"
)

// The constants of section 6, and the recommended values of section 7.1.
const (
	maximumLoss      = 8
	minimumBitrate   = 1000
	memoryLength     = 64
	refreshInterval  = time.Second
	restartDetection = 256
)

const (
	// tolerance is the share by which a lossy link's metric must move to be news.
	tolerance = 0.1
	// qualityGain is the weight of the latest packet in the quality.
	qualityGain = 0.25
)

// A Bitrate is in bits a second. Zero stands for the least that the metric knows.
type Bitrate uint64

type sample struct{ received, total uint32 }

// A Link is the history of the packets from one neighbour interface.
type Link struct {
	history [memoryLength]sample
	tail    int
	refresh time.Time

	helloInterval time.Duration
	// overdue is when the next packet counts as lost.
	overdue       time.Time
	lostIntervals int
	lastSeq       uint16
	hasSeq        bool
	// unverified counts the packets since lastSeq whose numbers were not believed.
	unverified int

	// loss is how many packets are sent for each that arrives, or infinity.
	loss    float64
	quality float64
}

// New returns a link that has just been heard, and is lossless until found otherwise.
func New(now time.Time) *Link { return &Link{refresh: now.Add(refreshInterval), loss: 1} }

// Hello records a HELLO, and the interval at which it says they are sent (section 9.4).
func (l *Link) Hello(now time.Time, interval time.Duration, inNumberedPacket bool) {
	l.Advance(now)
	l.helloInterval = interval
	if !l.hasSeq && !inNumberedPacket {
		l.arrive(now, 1, 1)
	}
}

// Packet records a packet's sequence number (section 9.3).
func (l *Link) Packet(now time.Time, seq uint16) {
	l.Advance(now)
	sent := int(seq - l.lastSeq)
	if !l.hasSeq || sent == 0 || sent > restartDetection {
		sent = 1
	}
	l.arrive(now, sent, min(l.unverified+1, sent))
	l.lastSeq, l.hasSeq, l.unverified = seq, true, 0
}

// Unverified records a packet whose number anyone could have forged. It can
// explain a gap before the next Packet, and never makes one.
func (l *Link) Unverified() { l.unverified = min(l.unverified+1, restartDetection) }

// Restarted says that the next sequence number does not follow from the last.
func (l *Link) Restarted() { l.hasSeq = false }

func (l *Link) arrive(now time.Time, sent, received int) {
	l.history[l.tail].received += uint32(received)
	l.history[l.tail].total += uint32(sent)
	// Silence has already been charged to the quality.
	l.degrade(sent - received - l.lostIntervals)
	l.quality += qualityGain * (1 - l.quality)
	l.lostIntervals = 0
	l.overdue = now.Add(l.helloInterval * 6 / 5)
}

func (l *Link) degrade(lost int) {
	if lost > 0 {
		l.quality *= math.Pow(1-qualityGain, float64(lost))
	}
}

// Advance runs the timers of section 10, however long ago they last ran.
func (l *Link) Advance(now time.Time) {
	if l.helloInterval > 0 && !l.overdue.IsZero() && !now.Before(l.overdue) {
		missed := int(now.Sub(l.overdue)/l.helloInterval) + 1
		l.overdue = l.overdue.Add(time.Duration(missed) * l.helloInterval)
		l.degrade(missed)
		if l.hasSeq {
			l.lostIntervals += missed
		} else {
			l.history[l.tail].total += uint32(missed)
		}
	}
	if now.Before(l.refresh) {
		return
	}
	l.estimate()
	elapsed := now.Sub(l.refresh)/refreshInterval + 1
	l.refresh = l.refresh.Add(elapsed * refreshInterval)
	for range min(int(elapsed), memoryLength) {
		l.tail = (l.tail + 1) % memoryLength
		l.history[l.tail] = sample{}
	}
}

func (l *Link) estimate() {
	var received, total float64
	for _, s := range l.history {
		received += float64(s.received)
		total += float64(s.total)
	}
	received *= max(0, 1-l.helloInterval.Seconds()*float64(l.lostIntervals)/memoryLength)
	loss := math.Inf(1)
	if received >= 1 {
		loss = min(total/received, maximumLoss)
	}
	if loss == 1 || loss > l.loss*(1+tolerance) || loss < l.loss*(1-tolerance) {
		l.loss = loss
	}
}

// Metric returns the link's incoming metric at a bitrate.
func (l *Link) Metric(rate Bitrate) metric.Link {
	cost := (1 << 24) / maximumLoss * l.loss * minimumBitrate / float64(max(rate, minimumBitrate))
	return metric.Link(math.Ceil(min(cost, float64(metric.Maximum)))).Rounded()
}

// Quality is a moving average, from 0 to 1, of the share of packets that arrive.
// It starts from 0.
func (l *Link) Quality() float64 { return l.quality }
