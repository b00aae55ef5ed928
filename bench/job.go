package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime/pprof"
	"strconv"

	"github.com/pawlmq/pawl/bench/internal/workload"
)

// The program runs itself with one of these first arguments: for one run of a Go contender, or as the bare
// loop.
const (
	jobCommand  = "job"
	bareCommand = "bare"
)

func runJob(args []string, stdout io.Writer) (err error) {
	flags := flag.NewFlagSet("bench job", flag.ContinueOnError)
	profile := flags.String("cpuprofile", "", "write a CPU profile of the whole job to this `file`")
	if err := flags.Parse(args); err != nil {
		return err
	}
	size, sizeErr := strconv.Atoi(flags.Arg(2))
	scale, scaleErr := strconv.ParseFloat(flags.Arg(3), 64)
	if flags.NArg() != 4 || sizeErr != nil || scaleErr != nil || size < 1 {
		return errors.New("usage: bench job [-cpuprofile FILE] WORKLOAD CONTENDER SIZE SCALE")
	}
	if err := checkScale(scale); err != nil {
		return err
	}
	if *profile != "" {
		file, createErr := os.Create(*profile)
		if createErr != nil {
			return createErr
		}
		defer func() {
			pprof.StopCPUProfile()
			err = errors.Join(err, file.Close())
		}()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
	}
	figures, err := workload.Run(workload.Job{Workload: flags.Arg(0), Contender: flags.Arg(1), Size: size, Scale: scale})
	if err != nil {
		return err
	}
	for metric, v := range figures {
		fmt.Fprintln(stdout, metric, v)
	}
	return nil
}

func checkScale(scale float64) error {
	if scale >= 0.01 && scale <= 1 {
		return nil
	}
	return fmt.Errorf("the scale is %v; it must be from 0.01 to 1", scale)
}
