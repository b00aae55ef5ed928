package server

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
)

const maxFrameBytes = 16 << 20

// Bare prepares the bare loop. The command must call ServeBare with the two
// arguments that are added to it.
func Bare(command []string, parent string) (*Server, error) {
	s, _, err := newServer(parent, 1)
	if err != nil {
		return nil, err
	}
	s.HTTP = ""
	s.commands = [][]string{slices.Concat(command, []string{s.Addrs[0], s.dir})}
	return s, nil
}

// ServeBare serves the bare loop, which is the least that a broker could do: it reads each frame, writes it
// to its connection's file in dir, and answers with an empty frame.
func ServeBare(addr, dir string) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	for {
		socket, err := listener.Accept()
		if err != nil {
			return err
		}
		file, err := os.CreateTemp(dir, "*.log")
		if err != nil {
			return err
		}
		go func() { fmt.Fprintln(os.Stderr, errors.Join(copyFrames(socket, file), socket.Close(), file.Close())) }()
	}
}

func copyFrames(socket io.ReadWriter, file io.Writer) error {
	in, empty := bufio.NewReader(socket), make([]byte, 4)
	var frame []byte
	for {
		head, err := in.Peek(len(empty))
		if err != nil {
			return err
		}
		size := len(head) + int(binary.BigEndian.Uint32(head))
		if size > maxFrameBytes {
			return fmt.Errorf("a frame claims %d bytes", size)
		}
		frame = slices.Grow(frame[:0], size)[:size]
		if _, err := io.ReadFull(in, frame); err != nil {
			return err
		}
		if _, err := file.Write(frame); err != nil {
			return err
		}
		if _, err := socket.Write(empty); err != nil {
			return err
		}
	}
}
