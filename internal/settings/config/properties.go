package config

import (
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
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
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
		return nil, fmt.Errorf("%s is larger than %d MiB, so it cannot be a settings file", path, maxFileBytes>>20)
	}
	return parse(path, data)
}

func parse(path string, data []byte) (entries []Entry, err error) {
	// The file is UTF-8 unless a byte order mark says otherwise. Invalid UTF-8 passes through, for parseLine to refuse.
	data, _, err = transform.Bytes(textunicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text := strings.TrimRight(string(data), "\x00\x1a") // padding, and DOS's end of file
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

// invisible also covers the characters that come with text pasted from a web page, or with concatenated files.
func invisible(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

func continues(line string) bool { return (len(line)-len(strings.TrimRight(line, `\`)))%2 == 1 }

var (
	// escapes matches each escape, and takes a UTF-16 surrogate pair as one match.
	escapes = regexp.MustCompile(`\\u([dD][89abAB][[:xdigit:]]{2})\\u([dD][c-fC-F][[:xdigit:]]{2})|\\.`)
	// keyAndGap finds what stands between a key and its separator.
	keyAndGap = regexp.MustCompile(`^([\w.-]+)[\s\p{Zs}\x{200b}]+([=:])`)
)

// parseLine parses one logical line. It does not return the library's errors, which quote the line and so could
// show a secret.
func parseLine(line string) (Entry, error) {
	switch {
	case strings.Contains(line, "\x00"):
		return Entry{}, errors.New("it has a zero byte, as UTF-16 without a byte order mark has: save the file as UTF-8")
	case !utf8.ValidString(line):
		return Entry{}, errors.New(`it has bytes that are not UTF-8: save the file as UTF-8, or use an escape such as \u00e9`)
	case line[0] == '=' || line[0] == ':':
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

// joinSurrogates decodes an escaped surrogate pair, each half of which the library would turn into U+FFFD.
func joinSurrogates(escape string) string {
	halves := escapes.FindStringSubmatch(escape)
	high, highErr := strconv.ParseUint(halves[1], 16, 16)
	low, lowErr := strconv.ParseUint(halves[2], 16, 16)
	if highErr != nil || lowErr != nil {
		return escape
	}
	return string(utf16.DecodeRune(rune(high), rune(low)))
}
