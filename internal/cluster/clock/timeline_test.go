package clock

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	minute = int64(time.Minute / time.Millisecond)
	day    = 24 * 60 * minute
	today  = 20_000 * day
)

func TestANodeThatCannotTellItsTimeIsHeardButHasNoVote(t *testing.T) {
	line := resume(nil, today)
	line.decide(unheard)
	line.compare(votesOf([]answer{{}, {}}))
	if line.doubt() != "" || line.confirmed || line.ageOf(today-day, today) != 0 {
		t.Errorf("got %+v, which is not as a lone node would be", line)
	}
}

func TestAVerdictThatNoAnswerRenewsLapses(t *testing.T) {
	line := resume(nil, today)
	line.compare([]vote{{now: today + day, wall: today + day}})
	line.advance(trialMs-1, today+trialMs-1)
	if line.doubt() == "" {
		t.Error("there is no doubt in a split")
	}
	line.advance(1, today+trialMs)
	if line.doubt() != "" || len(line.Gaps) != 1 {
		t.Errorf("got %+v, want no doubt, and the start still on trial", line)
	}
}

func TestTheHistoryStaysSmall(t *testing.T) {
	line := resume(nil, today)
	for range 100 {
		line = resume(&line.history, line.Now+day)
	}
	if age := line.ageOf(today, line.Now); len(line.Gaps) > maxGaps || age != 0 {
		t.Errorf("%d gaps, and an age of %d", len(line.Gaps), age)
	}
	for range 100 {
		line.advance(0, line.Now+day)
		line.advance(trialMs, line.wall+trialMs)
	}
	if len(line.Corrections.Steps) != maxCorrections {
		t.Errorf("%d corrections", len(line.Corrections.Steps))
	}
}

func TestStampsThatWereTooLateAreRightOnceTheirTimeComes(t *testing.T) {
	line := resume(&history{Now: today}, today+day)
	line.advance(minute, today+day+minute)
	line.advance(0, today+minute)
	if got := line.Corrections.Apply(today + day); got != today {
		t.Errorf("the wrong stamp is corrected to %d", got-today)
	}
	line.advance(day, today+day+minute)
	if line.ageOf(today+day, line.Now) != minute {
		t.Errorf("a stamp of a minute ago has the age %d", line.ageOf(today+day, line.Now))
	}
}

func TestTheFileIsReadOrSetAsideOrRefused(t *testing.T) {
	const body = `{"now":5,"gaps":[{"from":1,"to":2,"leftMs":3}],"corrections":{"steps":[{"from":1,"to":1,"shiftMs":7}]}}`
	intact := string(encode(1, []byte(body)))
	read := func(text string) (*history, error) {
		cfg := Config{FS: vfs.NewMemory(), Path: "/pawl.clock", Logger: slog.New(slog.DiscardHandler)}
		if err := vfs.ReplaceFile(cfg.FS, cfg.Path, []byte(text)); err != nil {
			t.Fatal(err)
		}
		return load(cfg)
	}
	if past, err := read(intact); err != nil || past == nil || past.Now != 5 || past.Gaps[0] != (gap{1, 2, 3}) ||
		past.Corrections.Apply(1) != 8 {
		t.Errorf("got %+v and %v", past, err)
	}
	for _, damaged := range []string{
		"", intact[:40], strings.Replace(intact, `"now":5`, `"now":6`, 1), strings.Replace(intact, "clock 1", "clock 3", 1),
	} {
		if past, err := read(damaged); past != nil || err != nil {
			t.Errorf("%q gives %+v and %v", damaged, past, err)
		}
	}
	if _, err := read(string(encode(2, []byte(body)))); err == nil || !strings.Contains(err.Error(), "needs a newer Pawl") {
		t.Errorf("a later version gives %v", err)
	}
}

func TestAShortOutageComesOffNoDelayThoughTheClockWasBehindAtTheStart(t *testing.T) {
	const outageMs = 20_000
	mends := map[string]func(*timeline){
		"the wall clock": func(line *timeline) { line.advance(0, today+outageMs) },
		"a restart":      func(line *timeline) { *line = resume(&line.history, today+outageMs) },
		"another node": func(line *timeline) {
			line.decide(unheard)
			line.compare([]vote{{now: today + outageMs, wall: today + outageMs}})
		},
	}
	for name, mend := range mends {
		line := resume(&history{Now: today}, today-day)
		stamp := line.Now
		mend(&line)
		if got := line.Corrections.Apply(stamp); got != today+outageMs {
			t.Errorf("after a correction by %s, the stamp is %d ms early", name, today+outageMs-got)
		}
	}
}
