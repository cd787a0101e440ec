package openflow

// A MeterID names a meter.
type MeterID uint32

// MeterFlags are the options of a meter.
type MeterFlags uint16

// The options of a meter.
const (
	MeterKbps MeterFlags = 1 << iota
	MeterPacketsPerSecond
	MeterBurst
	MeterStats
)

// A BandType says what a Band does to packets above its rate.
type BandType uint16

// The types of band.
const (
	BandDrop         BandType = 1
	BandRemark       BandType = 2
	BandExperimenter BandType = 0xffff
)

// A Band is one rate of a meter.
type Band struct {
	Type        BandType
	Rate, Burst uint32
	// Precedence is for BandRemark, and Experimenter for BandExperimenter.
	Precedence   uint8
	Experimenter uint32
}

func (b Band) code(c *coder) Band {
	numbers(c, &b.Type)
	c.sized(2, MeterBadBand, func() {
		numbers(c, &b.Rate, &b.Burst)
		switch b.Type {
		case BandDrop:
			c.pad(4)
		case BandRemark:
			numbers(c, &b.Precedence)
			c.pad(3)
		case BandExperimenter:
			numbers(c, &b.Experimenter)
		default:
			c.fail(MeterBadBand)
		}
	})
	return b
}

// MeterMod changes the meter table (7.3.4.4).
type MeterMod struct {
	Command Command
	Flags   MeterFlags
	Meter   MeterID
	Bands   []Band
}

func (MeterMod) kind() kind { return kind{message: 29} }

func (m MeterMod) code(c *coder) Message {
	numbers(c, &m.Command)
	numbers(c, &m.Flags)
	numbers(c, &m.Meter)
	list(c, &m.Bands, Band.code)
	return m
}
