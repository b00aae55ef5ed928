package settings

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// MaxUserBytes and MaxPasswordBytes keep a login within the frames that a
// connection may send before it has authenticated.
const (
	MaxUserBytes     = 255
	MaxPasswordBytes = 1024
)

// A Login is one entry of sasl.jaas.config.
type Login struct {
	// Username and Password, if not empty, are what this node logs in to the other nodes with.
	Username, Password string
	// Passwords holds the users who may log in.
	Passwords map[string]string
}

// allowOwnUser adds the node's own user to Passwords, since the other nodes log in as that user too.
func (l Login) allowOwnUser() error {
	if listed, ok := l.Passwords[l.Username]; ok && listed != l.Password {
		return errors.New("password differs from the one in the user_ option for username")
	}
	if l.Username != "" {
		l.Passwords[l.Username] = l.Password
	}
	return nil
}

const loginPackage = "org.apache.kafka.common.security."

const jaasWord = `"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^\s"'=;]+`

var (
	jaasHead   = regexp.MustCompile(`^([\w.$]+)\s+(?i:required|requisite|sufficient|optional)\b\s*`)
	jaasOption = regexp.MustCompile(`^(` + jaasWord + `)\s*=\s*(` + jaasWord + `)\s*`)
	jaasEscape = regexp.MustCompile(`\\.`)

	loginModules = []string{loginPackage + "plain.PlainLoginModule", loginPackage + "scram.ScramLoginModule"}
)

// parseJAAS reads one login module. Its errors quote nothing, since a misplaced
// quotation mark can make any part of the text a password.
func parseJAAS(text string) (Login, error) {
	head := jaasHead.FindStringSubmatch(text)
	if head == nil || !slices.Contains(loginModules, head[1]) {
		return Login{}, fmt.Errorf(`it must start with "%s required" or "%s required"`, loginModules[0], loginModules[1])
	}
	login := Login{Passwords: map[string]string{}}
	text = text[len(head[0]):]
	for place := 1; text != ";"; place++ {
		option := jaasOption.FindStringSubmatch(text)
		if option == nil {
			return Login{}, fmt.Errorf(`after %d options there is neither another name="value" nor the one semicolon that ends it`, place-1)
		}
		text = text[len(option[0]):]
		name, value := unquote(option[1]), unquote(option[2])
		switch {
		case name == "username":
			login.Username = value
		case name == "password":
			login.Password = value
		case strings.HasPrefix(name, "user_"):
			login.Passwords[name[len("user_"):]] = value
		default:
			return Login{}, fmt.Errorf("option %d is none of username, password and user_NAME", place)
		}
	}
	valid := login.Username == "" && login.Password == "" || validLogin(login.Username, login.Password)
	for user, password := range login.Passwords {
		valid = valid && validLogin(user, password)
	}
	if !valid {
		return Login{}, fmt.Errorf("each user needs a name of 1 to %d bytes and a password of 1 to %d", MaxUserBytes, MaxPasswordBytes)
	}
	return login, nil
}

func validLogin(user, password string) bool {
	return user != "" && password != "" && len(user) <= MaxUserBytes && len(password) <= MaxPasswordBytes
}

// unquote reads a backslash as Java does, but for octal codes.
func unquote(word string) string {
	if word[0] != '"' && word[0] != '\'' {
		return word
	}
	return jaasEscape.ReplaceAllStringFunc(word[1:len(word)-1], func(escape string) string {
		if i := strings.Index("abfnrtv", escape[1:]); i >= 0 {
			return "\a\b\f\n\r\t\v"[i : i+1]
		}
		return escape[1:]
	})
}
