import { readShop } from "../shop.server.js";

export const loader = () => ({ count: Object.keys(readShop()).length });

export default function Home({ loaderData }) {
  return <h1>{`${loaderData.count} products`}</h1>;
}
