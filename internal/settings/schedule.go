package settings

// Schedule holds the settings of scheduled delivery.
type Schedule struct{}

var scheduleSettings = []*setting{}
