package released

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/klauspost/compress/zstd"
)

const archiveSuffix = ".tar.zst"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pack archives the names and contents of the files under dir, without their owners or times.
func pack(t *testing.T, dir, archive string) {
	var packed bytes.Buffer
	compressor, err := zstd.NewWriter(&packed, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	must(t, err)
	out, files := tar.NewWriter(compressor), os.DirFS(dir)
	must(t, fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() {
			return out.WriteHeader(&tar.Header{Name: name + "/", Mode: 0o700})
		}
		data, err := fs.ReadFile(files, name)
		must(t, err)
		must(t, out.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(data))}))
		_, err = out.Write(data)
		return err
	}))
	must(t, errors.Join(out.Close(), compressor.Close()))
	must(t, os.MkdirAll(filepath.Dir(archive), 0o755))
	must(t, os.WriteFile(archive, packed.Bytes(), 0o644))
}

// unpack returns a new directory with the archive's files.
func unpack(t *testing.T, archive string) (dir string) {
	packed, err := os.ReadFile(archive)
	must(t, err)
	decompressor, err := zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1))
	must(t, err)
	defer decompressor.Close()
	dir = t.TempDir()
	for in := tar.NewReader(decompressor); ; {
		header, err := in.Next()
		if errors.Is(err, io.EOF) {
			return dir
		}
		must(t, err)
		path := filepath.Join(dir, filepath.FromSlash(header.Name))
		if header.Typeflag == tar.TypeDir {
			must(t, os.Mkdir(path, 0o700))
		} else {
			writeSparse(t, path, in, header.Size)
		}
	}
}

// writeSparse skips the zeros that etcd preallocates, which are nearly all of its files.
func writeSparse(t *testing.T, path string, from io.Reader, size int64) {
	const step = 64 << 10
	file, err := os.Create(path)
	must(t, err)
	buffer, zeros := make([]byte, step), make([]byte, step)
	for at := int64(0); at < size; at += step {
		chunk := buffer[:min(step, size-at)]
		_, err := io.ReadFull(from, chunk)
		if err == nil && !bytes.HasPrefix(zeros, chunk) {
			_, err = file.WriteAt(chunk, at)
		}
		must(t, err)
	}
	must(t, errors.Join(file.Truncate(size), file.Close()))
}
