// Personal, and like most such routes it sends neither Cache-Control nor Vary.
import { sessions } from "../sessions.server.js";

export async function loader({ request }) {
  const session = await sessions.getSession(request.headers.get("Cookie"));
  return { name: session.get("name") ?? "guest" };
}

export default function Account({ loaderData }) {
  return <h1>{`Hello, ${loaderData.name}`}</h1>;
}
