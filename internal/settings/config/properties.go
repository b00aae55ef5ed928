package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/magiconair/properties"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	textunicode "golang.org/x/text/encoding/unicode"
)

// maxFileBytes leaves room for certificates written into the file.
const maxFileBytes = 4 << 20

// ReadFile returns the entries of a Java properties file, in order. Nothing in a
// value is expanded.
func ReadFile(path string) ([]Entry, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the settings: %w", err)
	}
	defer func() { _ = file.Close() }() // it was only read
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading the settings: %w", err)
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than %d MiB, so it is no file of settings", path, maxFileBytes>>20)
	}
	return parse(path, data)
}

func parse(path string, data []byte) (entries []Entry, err error) {
	if data, err = encodingOf(data).NewDecoder().Bytes(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text := strings.TrimRight(string(data), "\x00\x1a") // padding, and DOS's end of file
	if strings.Contains(text, "\x00") {
		return nil, fmt.Errorf("%s is not text in UTF-8, UTF-16 or Latin-1", path)
	}
	// The library counts no lines, and does not continue one that ends in CRLF.
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n")
	for i := 0; i < len(lines); i++ {
		origin := fmt.Sprintf("%s line %d", path, i+1)
		line := strings.TrimLeftFunc(lines[i], invisible)
		if line == "" || line[0] == '#' || line[0] == '!' {
			continue
		}
		var whole strings.Builder
		for ; continues(line); i++ {
			whole.WriteString(line[:len(line)-1])
			line = ""
			if i+1 < len(lines) {
				line = strings.TrimLeftFunc(lines[i+1], invisible)
			}
		}
		whole.WriteString(line)
		if whole.Len() == 0 {
			continue
		}
		entry, err := parseLine(whole.String())
		if err != nil {
			return nil, fmt.Errorf("%s: %w", origin, err)
		}
		entry.Origin, entry.source = origin, fromFile
		entries = append(entries, entry)
	}
	return entries, nil
}

// encodingOf falls back on Latin-1, in which Java reads these files.
func encodingOf(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}) || len(data) > 1 && data[0] == 0:
		return textunicode.UTF16(textunicode.BigEndian, textunicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}) || len(data) > 1 && data[1] == 0:
		return textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM)
	case utf8.Valid(data) || bytes.HasPrefix(data, []byte("\ufeff")):
		return textunicode.UTF8BOM
	}
	return charmap.ISO8859_1
}

// invisible includes what comes with text from a web page, or with joined files.
func invisible(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

func continues(line string) bool { return (len(line)-len(strings.TrimRight(line, `\`)))%2 == 1 }

var (
	// escapes finds each escape, and the two halves of a character as one.
	escapes = regexp.MustCompile(`\\u([dD][89abAB][[:xdigit:]]{2})\\u([dD][c-fC-F][[:xdigit:]]{2})|\\.`)
	// keyAndGap finds what stands between a key and its separator.
	keyAndGap = regexp.MustCompile(`^([\w.-]+)[\s\p{Zs}\x{200b}]+([=:])`)
)

// parseLine words its own errors, since the library's quote the line.
func parseLine(line string) (Entry, error) {
	if line[0] == '=' || line[0] == ':' {
		return Entry{}, errors.New("it has no key")
	}
	line = escapes.ReplaceAllStringFunc(keyAndGap.ReplaceAllString(line, "$1$2"), joinSurrogates)
	loader := properties.Loader{Encoding: properties.UTF8, DisableExpansion: true}
	loaded, err := loader.LoadBytes([]byte(line + "\n"))
	if err != nil {
		return Entry{}, errors.New(`it has a \u with no four hex digits after it: in a path, write / or \\ for \`)
	}
	if loaded.Len() != 1 {
		return Entry{}, errors.New("it is not key=value")
	}
	key := loaded.Keys()[0]
	value, _ := loaded.Get(key)
	return Entry{Key: key, Value: strings.TrimFunc(value, invisible)}, nil
}

// joinSurrogates does what the library does not: it would make each half U+FFFD.
func joinSurrogates(escape string) string {
	halves := escapes.FindStringSubmatch(escape)
	high, highErr := strconv.ParseUint(halves[1], 16, 16)
	low, lowErr := strconv.ParseUint(halves[2], 16, 16)
	if highErr != nil || lowErr != nil {
		return escape
	}
	return string(utf16.DecodeRune(rune(high), rune(low)))
}
