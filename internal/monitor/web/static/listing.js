// A table that the node filters and pages, so that its size never matters here.

import { find, html, update } from "./dom.js";
import { count } from "./format.js";

/** @import { Page } from "./api.js" */
/** @import { Child } from "./dom.js" */

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {"name" | "number" | "prose"} [kind]
 * @property {(item: T, page: T[]) => Child[]} cell
 */

const pageRows = 8;

/** Announces that the user has changed a filter or a page. */
export const changes = new EventTarget();

/** @template T */
export class Listing {
  filter = "";
  #offset = 0;
  #total = 0;
  #version = 0; // of the query, so that the response to an earlier query is dropped
  #rows = html("tbody");
  #empty = html("p", { class: "empty", hidden: "" });
  #range = html("span");
  #previous = html("button", { type: "button" }, "Previous");
  #next = html("button", { type: "button" }, "Next");
  #footer = html("footer", { hidden: "" }, this.#range, this.#previous, this.#next);
  #table;
  #spec;

  /**
   * @param {string} id of its section
   * @param {object} spec
   * @param {Column<T>[]} spec.columns
   * @param {(query: {filter: string, offset: number, limit: number}) => Promise<Page<T>>} spec.load
   * @param {() => [heading: string, hint: string]} spec.empty
   * @param {(name: string) => void} [spec.choose] is told of a press on a row's button
   */
  constructor(id, spec) {
    this.#spec = spec;
    const head = html("tr", {}, ...spec.columns.map((c) => html("th", { scope: "col", class: c.kind ?? "" }, c.title)));
    const table = html("table", { "aria-labelledby": `${id}-title` }, html("thead", {}, head), this.#rows);
    this.#table = html("div", { class: "scroll", role: "group", "aria-labelledby": `${id}-title`, tabindex: 0, hidden: "" }, table);
    const section = find(`#${id}`);
    section.append(this.#table, this.#empty, this.#footer);

    this.#previous.addEventListener("click", () => this.#turn(-pageRows));
    this.#next.addEventListener("click", () => this.#turn(pageRows));
    this.#rows.addEventListener("click", ({ target }) => {
      const button = target instanceof Element && target.closest("button");
      if (button) spec.choose?.(button.value);
    });
    const search = section.querySelector("input[type=search]");
    if (search instanceof HTMLInputElement) {
      this.filter = search.value.trim(); // a browser may restore it
      search.addEventListener("input", () => {
        this.filter = search.value.trim();
        this.restart();
      });
    }
  }

  /** Goes to the first page, since the query has changed. */
  restart() {
    this.#goTo(0);
  }

  /** @param {number} rows */
  #turn(rows) {
    if (this.#has(this.#offset + rows)) this.#goTo(this.#offset + rows);
  }

  /** @param {number} offset */
  #has(offset) {
    return offset >= 0 && offset < this.#total;
  }

  /** @param {number} offset */
  #goTo(offset) {
    this.#offset = offset;
    this.#version++;
    changes.dispatchEvent(new Event("change"));
  }

  async refresh() {
    const version = this.#version;
    const page = await this.#spec.load({ filter: this.filter, offset: this.#offset, limit: pageRows });
    if (version !== this.#version) return;
    this.#total = page.total;
    if (this.#offset > 0 && !this.#has(this.#offset)) {
      this.#goTo(Math.max(Math.ceil(page.total / pageRows) - 1, 0) * pageRows); // the list has shrunk
      return;
    }
    this.#show(page);
  }

  /** @param {Page<T>} page */
  #show({ items, offset, total }) {
    const { columns, empty } = this.#spec;
    const row = (/** @type {T} */ item) => {
      return html("tr", {}, ...columns.map((c) => html("td", { class: c.kind ?? "", "data-title": c.title }, ...c.cell(item, items))));
    };
    update(this.#rows, ...items.map(row));
    const [heading, hint] = this.filter ? ["No match", `Nothing here contains “${this.filter}”.`] : empty();
    update(this.#empty, html("strong", {}, heading), hint);
    update(this.#range, `${count(offset + 1)}–${count(offset + items.length)} of ${count(total)}`);
    this.#table.hidden = items.length === 0;
    this.#empty.hidden = items.length > 0;
    this.#footer.hidden = total <= pageRows;
    // A disabled button would lose the focus.
    this.#previous.ariaDisabled = String(!this.#has(offset - pageRows));
    this.#next.ariaDisabled = String(!this.#has(offset + pageRows));
  }
}
