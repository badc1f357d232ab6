import { useEffect, useState } from "react";
import { Link, Links, Outlet, Scripts } from "react-router";
import "./root.css";

/** Disabled until the page has hydrated. */
function Counter() {
  const [count, setCount] = useState();
  useEffect(() => setCount(0), []);
  return (
    <button id="counter" type="button" disabled={count === undefined} onClick={() => setCount(count + 1)}>
      {count ?? 0}
    </button>
  );
}

export default function Root() {
  return (
    <html lang="en">
      <head>
        <meta charSet="utf-8" />
        <link rel="icon" href="data:," />
        <Links />
      </head>
      <body>
        <nav>
          <Link to="/">Home</Link>
          <Link to="/p/1">First</Link>
          <Link to="/p/2">Second</Link>
          <Link to="/login">Log in</Link>
          <Link to="/account">Account</Link>
        </nav>
        <Outlet />
        <Counter />
        <footer id="release">{import.meta.env.RELEASE}</footer>
        <Scripts />
      </body>
    </html>
  );
}
